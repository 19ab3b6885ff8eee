// The table-driven exact methods, each made of two parts.
//
// A Keeper gives each reaction a weight that is at least its propensity, and says when a change of
// state calls for new weights. A Search draws the next candidate from the weights. A candidate
// fires with probability propensity / weight.
#pragma once
#include "methods/exact/groups.h"

namespace gs {

struct Candidate {
  bool in_time;  // whether it comes before the stop
  double wait;
  int reaction;   // -1 for none
  double offset;  // uniform below the reaction's weight
};

// For searches that have a total() and can pick(target, offset) below it.
template <class Search>
GS_INLINE Candidate draw_by_total(Search& search, State& s) {
  double total = search.total();
  Word word = s.random.next();
  double wait = exponential(word), offset = below(total, word);
  if (GS_RARELY(!(FREE ? total > 0 : wait < s.left * total))) return {false};
  int reaction = search.pick(offset);
  return {true, wait / total, reaction, offset};
}

template <class Search, class Keeper>
struct Exact {
  Network network;
  Search search;
  Keeper keeper;
  Groups groups;
  // Values whose readers need new weights. They get them at the next step, by which time events
  // have had their say.
  Array<int> outdated;
  int outdated_count;
  bool stale;  // every weight must be computed again

  GS_INLINE void bind(const Batch& batch, Arena& arena) {
    network = {{batch.tables}};
    search.bind(arena), keeper.bind(arena), groups.bind(arena);
    outdated = arena.take<int>(ROOM);
  }
  GS_INLINE void start(State&, Mask) { stale = true; }
  GS_INLINE static Scalar slack(const Job&) { return 0.5; }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    search.each(visit), keeper.each(visit), visit(outdated_count), visit(stale);
  }

  // To be called when a value has changed.
  GS_INLINE void touch(State& s, int value) {
    if (!stale && keeper.outgrown(network, s, value)) outdate(value);
  }

  template <class Pass = Unwatched>
  GS_INLINE Step advance(State& s, const Job&, Mask active, Pass pass = {}) {
    if (!active) return {false, false, true};
    GS_LOOP
    while (outdated_count > 0 && !stale) {
      int value = outdated[--outdated_count];
      network.for_readers(value, [&](int j) { refresh(s, j); });
      if (int more = groups.for_owned(network, value, [&](int j) { refresh(s, j); }))
        keeper.charge(value, more);
    }
    if (GS_RARELY(stale || search.stale()) && !rebuild(s)) return {false, true, false};
    Candidate next = search.draw(s);
    next.in_time ? s.spend(true, next.wait) : s.wait_out(true);
    bool goes_on = pass(true);
    int j = next.reaction;
    if constexpr (GROUPED)
      j = next.in_time && j >= 0 ? groups.pick(network, j, keeper.high, next.offset) : -1;
    if (!goes_on || !next.in_time || j < 0) return {false, !next.in_time && !FREE, true};
    if (Search::THINS || Keeper::THINS || j < TIMED) {
      bool accepted = j < TIMED ? network.accepts(j, s.v, s.now, next.offset, true)
                                : next.offset < network.weight(j, s.v);
      keeper.judged(network, s, j, accepted, [&](int value) { outdate(value); });
      if (!accepted) return {false, false, true};
    }
    network.for_changes(j, [&](int species, int change) {
      s.v[species] += change;
      s.fail(s.v[species] >= COUNT_LIMIT && change > 0, OVERFLOW);
      if (keeper.outgrown(network, s, species)) outdate(species);
    });
    return {true, false, true, Real(j), network.stirred_by(j)};
  }

 private:
  static constexpr int ROOM = 16 + MOST_CHANGES + HELD + ASSIGNMENTS;
  static constexpr double LARGEST_WEIGHT = 1e300;  // so that no total overflows

  GS_INLINE void outdate(int value) {
    if (GS_RARELY(outdated_count == ROOM))
      stale = true;
    else
      outdated[outdated_count++] = value;
  }

  GS_INLINE double weight_of(State& s, int leaf, bool checks) {
    int j = network.first_of(leaf);
    if constexpr (GROUPED)
      if (!network.is_shaped(j)) return groups.weight(network, leaf, keeper.high, checks);
    return keeper.weight(network, s, j);
  }

  GS_INLINE void refresh(State& s, int leaf, bool checks = false) {
    double weight = weight_of(s, leaf, checks);
    if (GS_RARELY(!(weight >= 0 && weight < LARGEST_WEIGHT)))
      stale = true;
    else
      search.set(s, leaf, weight);
  }

  // Returns whether every weight is valid.
  GS_INLINE bool rebuild(State& s) {
    keeper.reset(network, s);
    outdated_count = 0;
    GS_LOOP
    for (int attempt = 0; attempt == 0 || (search.stale() && !stale); ++attempt) {
      stale = false;
      search.clear(attempt > 0);
      GS_LOOP
      for (int j = 0; j < LEAVES; ++j) refresh(s, j, true);
    }
    return !stale;
  }
};

}  // namespace gs
