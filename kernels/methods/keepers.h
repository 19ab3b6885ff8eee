// The two ways to keep the weights of methods/exact.h.
#pragma once
#include "state.h"

namespace gs {

// Weights are the propensities, recomputed through the dependency graph after every change.
struct Recomputed {
  static constexpr bool THINS = false;

  GS_INLINE void bind(Arena&) {}
  template <class Visit>
  GS_INLINE void each(Visit&) {}
  GS_INLINE void reset(Network, State&) {}
  GS_INLINE bool is_outside(State&, int) { return true; }
  GS_INLINE bool outgrown(Network, State&, int) { return true; }
  GS_INLINE bool judged(Network, State&, int, bool) { return false; }
  GS_INLINE double weight(Network network, State& s, int j) { return network.weight(j, s.v); }
};

// Weights are upper bounds that hold while each count stays within an interval, so most firings
// recompute nothing: the rejection-based SSA of Thanh, Priami and Zunino (2014).
struct Bounded {
  static constexpr bool THINS = true;
  Array<double> low, high;
  int rejections;  // in a row

  GS_INLINE void bind(Arena& arena) {
    low = arena.take<double>(VALUES), high = arena.take<double>(VALUES);
  }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(rejections);
  }

  GS_INLINE void reset(Network network, State& s) {
    rejections = 0;
    GS_LOOP
    for (int i = 0; i < VALUES; ++i) surround(network, s, i);
  }

  GS_INLINE bool is_outside(State& s, int i) { return !((s.v[i] >= low[i]) & (s.v[i] <= high[i])); }

  GS_INLINE bool outgrown(Network network, State& s, int i) {
    if (!is_outside(s, i)) return false;
    surround(network, s, i);
    return true;
  }

  // A bound far above its propensity would stall the run. Returns whether j needs a new weight.
  GS_INLINE bool judged(Network network, State& s, int j, bool accepted) {
    rejections = accepted ? 0 : rejections + 1;
    if (!GS_RARELY(rejections >= PATIENCE)) return false;
    pin(network, s, j);
    return true;
  }

  GS_INLINE double weight(Network network, State& s, int j) {
    if (!network.is_shaped(j)) return network.weight(j, high);  // rises with every count
    double least, most;
    shape_bounds(network.kind(j), network.tables, network.operands(j), low, high, least, most);
    if (least >= 0 && most < 1e300) return most;
    pin(network, s, j);  // the law may go wrong nearby, so follow it exactly
    return network.weight(j, s.v);
  }

 private:
  static constexpr int PATIENCE = 24;

  GS_INLINE void surround(Network network, State& s, int i) {
    double x = s.v[i], above = 0, below = 0;
    if (i < COUNTS) {
      int readers = network.tables[READERS_AT + i + 1] - network.tables[READERS_AT + i];
      above = floor(x * 0.1) + (x > 0 || false ? 2 : 0);
      below = floor(x * 0.1) + 4;
    }
    low[i] = i < COUNTS ? max(x - below, 0.) : x;
    high[i] = x + above;
  }

  // Narrows the intervals that j reads to points. The bounds of other reactions stay valid.
  GS_INLINE void pin(Network network, State& s, int j) {
    network.for_reads(j, [&](int i, int) {
      if (!is_outside(s, i)) low[i] = high[i] = s.v[i];
    });
  }
};

}  // namespace gs
