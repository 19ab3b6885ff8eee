// Events, with SBML's meaning and no delays.
//
// Near a crossing, rounding can flip a trigger that reads the time back and forth. So while it is
// blurred, which is within rounding of its threshold, it turns only once.
#pragma once
#include "state/state.h"

namespace gs {

// Unrolled code for a hundred events would take minutes to compile.
#if GS_FEW_EVENTS
#define GS_OVER_EVENTS GS_UNROLL
#else
#define GS_OVER_EVENTS GS_LOOP
#endif

template <class Visit>
GS_INLINE void for_events(Visit&& visit) {
  for_cases<EVENTS, GS_FEW_EVENTS>(visit);
}

// Which conditions may have turned in a step: any in the lanes that were `interrupted` by a stop or
// an event, and otherwise those that read a count which has changed.
struct Suspects {
  Mask fired, interrupted;
  u32 stirred;

  GS_INLINE Suspects(const Step& step, Mask interrupted)
      : fired(step.fired), interrupted(interrupted), stirred(step.stirred) {}

  GS_INLINE Mask lanes(int e) const { return reads_counts(e) ? fired | interrupted : interrupted; }

  GS_INLINE bool any_of(int first, int last) const {
    u32 wanted = 0;
    GS_OVER_EVENTS
    for (int e = first; e < last; ++e) wanted |= u32(reads_counts(e)) << e % 32;
    return (stirred & wanted) || GS_RARELY(any(interrupted));
  }
};

struct Events {
  Mask was_true[at_least_one(EVENTS)];

  GS_INLINE void start(Mask lanes) {
    GS_OVER_EVENTS
    for (int e = 0; e < EVENTS; ++e)
      was_true[e] = starts_true(e) ? was_true[e] | lanes : was_true[e] & !lanes;
  }

  // What lane i remembers of a trigger, as a number.
  GS_INLINE int memory(const State& s, int e, int i) const {
    return (lanes_of(was_true[e]) >> i & 1) +
           (flickers(e) ? 2 * (lanes_of(s.turned[e]) >> i & 1) : 0);
  }

  // Without a memory, which is -1, a trigger that holds now counts as one that has fired.
  GS_INLINE void recall(State& s, int e, Mask lanes, int memory) {
    Mask holds = memory < 0 ? trigger(e, s.v, s.now) : Mask(bool(memory & 1));
    was_true[e] = (was_true[e] & !lanes) | (holds & lanes);
    if (flickers(e) && memory >= 2) s.turned[e] = s.turned[e] | lanes;
  }

  // Runs what the step has triggered, and what that triggers in turn. Returns the lanes in which an
  // event ran.
  template <class Method>
  GS_INLINE Mask settle(State& s, Method& method, const Step& step, Mask active) {
    Mask rising = false;
    Suspects suspects(step, step.reached);
    if (!suspects.any_of(0, EVENTS)) return false;
    for_events([&](int e) {
      if (!suspects.any_of(e, e + 1)) return;
      Mask lanes = active & suspects.lanes(e);
      Mask is_true = counts_as(s, e, trigger(e, s.v, s.now), lanes, false);
      rising = rising | (lanes & is_true & !was_true[e]);
      was_true[e] = was_true[e] & (is_true | !lanes);
    });
    if (GS_RARELY(any(rising))) cascade(s, method, rising);
    return rising;
  }

  // The part of `settle` that runs no event, for triggers that read no time but by breaks. Returns
  // the lanes that need the rest, or that meet the stop condition.
  GS_INLINE Mask glance(const State& s, Mask fired) {
    Mask rising = STOPS && reads_counts(EVENTS) ? trigger(EVENTS, s.v, s.now) : false;
    for_events([&](int e) {
      if (!reads_counts(e)) return;
      Mask is_true = trigger(e, s.v, s.now);
      rising = rising | (is_true & !was_true[e]);
      was_true[e] = was_true[e] & (is_true | !fired);
    });
    return rising & fired;
  }

  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    GS_OVER_EVENTS
    for (int e = 0; e < EVENTS; ++e) visit(was_true[e]);
  }

 private:
  struct Queue {
    Real waiting[at_least_one(EVENTS)];      // how many runs of each event are due
    Real values[at_least_one(ASSIGNMENTS)];  // what they will assign
    Mask plain[at_least_one(EVENTS)];        // each trigger, as it was last evaluated
  };

  // What a trigger's value counts as. A rise is noted only by the call that `queues` its event.
  GS_INLINE Mask counts_as(State& s, int e, Mask is_true, Mask lanes, bool queues) {
    if (!flickers(e)) return is_true;
    Mask rises = is_true & !was_true[e], falls = was_true[e] & !is_true;
    if (!GS_RARELY(any(lanes & (rises | falls | s.turned[e])))) return is_true;
    Mask blurred = lanes & s.values_apart().is_blurred(e, s.now), stays = blurred & s.turned[e];
    s.turned[e] = (s.turned[e] & !lanes) | stays | (blurred & (queues ? rises | falls : falls));
    return (stays & was_true[e]) | (!stays & is_true);
  }

  template <class Method>
  GS_INLINE void cascade(State& s, Method& method, Mask lanes) {
    Queue queue = {};
    if constexpr (FLOWING) method.prepare_for_events(s, lanes);
    GS_LOOP
    for (int round = 0;; ++round) {
      enqueue(s, queue, lanes, round);
      Real chosen = choose(s, queue);
      lanes = lanes & (chosen >= Scalar(0)) & (s.fault == Scalar(0));
      if (!any(lanes)) break;
      for_events([&](int e) {
        Mask runs = lanes & (chosen == Scalar(e));
        if (round >= MAX_CASCADE) s.fail(runs, CASCADE, e);
        if (any(runs)) run(s, method, queue, e, runs);
      });
      if constexpr (FLOWING) method.interrupt(s, lanes);
    }
  }

  GS_INLINE void enqueue(State& s, Queue& queue, Mask lanes, int round) {
    for_events([&](int e) {
      Mask plain = trigger(e, s.v, s.now);
      if (flickers(e)) {  // a change that an event has made is no flicker
        Mask same = (plain & queue.plain[e]) | !(plain | queue.plain[e]);
        if (round) s.turned[e] = s.turned[e] & (same | !lanes);
        queue.plain[e] = plain;
      }
      Mask is_true = counts_as(s, e, plain, lanes, true), rising = lanes & is_true & !was_true[e];
      was_true[e] = (lanes & is_true) | (!lanes & was_true[e]);
      Real& waiting = queue.waiting[e];
      if (captures(e) && any(rising)) {
        GS_OVER_EVENTS
        for (int a = first_assignment(e); a < first_assignment(e + 1); ++a) {
          Real value = assigned_value(a, s.v, s.now);
          s.fail(rising & (waiting > Scalar(0)) & (value != queue.values[a]), RETRIGGERED, e);
          queue.values[a] = select(rising, value, queue.values[a]);
        }
      }
      waiting = select(rising, waiting + Scalar(1), waiting);
      if (!persists(e)) waiting = select(is_true, waiting, 0);
    });
  }

  // The waiting event of the highest priority, or -1.
  GS_INLINE Real choose(State& s, const Queue& queue) {
    Real chosen = -1, best = 0, best_luck = 0;
    for_events([&](int e) {
      Mask waits = queue.waiting[e] > Scalar(0);
      Real rank = priority(e, s.v, s.now);
      Real luck = is_ranked(e) ? uniform(s.random.next(waits)) : Real(0);
      Mask wins =
          waits & ((chosen < Scalar(0)) | (rank > best) | ((rank == best) & (luck > best_luck)));
      chosen = select(wins, Real(e), chosen);
      best = select(wins, rank, best);
      best_luck = select(wins, luck, best_luck);
    });
    return chosen;
  }

  template <class Method>
  GS_INLINE void run(State& s, Method& method, Queue& queue, int e, Mask lanes) {
    queue.waiting[e] = select(lanes, queue.waiting[e] - Scalar(1), queue.waiting[e]);
    GS_OVER_EVENTS
    for (int a = first_assignment(e); a < first_assignment(e + 1); ++a)
      if (!captures(e)) queue.values[a] = assigned_value(a, s.v, s.now);
    GS_OVER_EVENTS
    for (int a = first_assignment(e); a < first_assignment(e + 1); ++a) {
      Real value = queue.values[a];
      if (!WHOLE_AMOUNTS && assigned_variable(a) < COUNTS) {
        s.fail(lanes & !is_propensity(DETERMINISTIC ? abs(value) : value), BAD_COUNT, a);
      } else if (assigned_variable(a) < COUNTS) {
        Real whole = floor(value);
        whole = select(value - whole > Scalar(0.5), whole + Scalar(1), whole) + Scalar(0);
        Real noise = min(value * Scalar(GS_SINGLE ? 4e-7 : 1e-9), GS_SINGLE ? 0.1 : 1e-3);
        Mask is_count = (abs(value - whole) <= noise) & (whole < COUNT_LIMIT);
        s.fail(lanes & !is_count, BAD_COUNT, a);
        value = select(is_count, whole, value);
      }
      s.v[assigned_variable(a)] = select(lanes, value, s.v[assigned_variable(a)]);
    }
    GS_LOOP
    for (int a = first_assignment(e); a < first_assignment(e + 1); ++a)
      method.touch(s, assigned_variable(a));
  }
};

}  // namespace gs
