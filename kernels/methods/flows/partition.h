// Which reactions are fast, and the fractions of a firing that those have gathered.
//
// Fractions are kept and rounded by reaction, not by species. So rounding changes no conserved
// total, and since it is random with the right chance, no mean.
#pragma once
#include "methods/flows/flows.h"

namespace gs::flows {

// With WHOLE, only whole firings ever reach the counts. Otherwise the fractions are in the amounts,
// until their reaction turns slow.
template <bool WHOLE>
struct Partition {
  // A slow reaction needs this much more to turn fast, so that none is rounded in every step.
  static constexpr double RELUCTANCE = 1.25;

  Array<Real> fast;      // 1 or 0
  Array<Real> fraction;  // with WHOLE it starts uniform, and is negative while a firing is owed
  Array<Real> draws;     // for the Poisson sampler
  Array<Real> assigned;  // 1 for a count that an event has just set

  GS_INLINE void bind(Arena& arena) {
    fast = arena.take<Real>(FLOWS), fraction = arena.take<Real>(FLOWS);
    draws = arena.take<Real>(WHOLE ? FLOWS : 0);
    assigned = arena.take<Real>(ASSIGNS ? COUNTS : 0);
  }

  GS_INLINE void start(Random& random, Mask lanes) {
    GS_LOOP
    for (int j = 0; j < FLOWS; ++j) {
      fast[j] = select(lanes, Real(0.), fast[j]);
      fraction[j] = select(lanes, WHOLE ? uniform(random.next(lanes)) : Real(0.), fraction[j]);
    }
    GS_LOOP
    for (int i = 0; ASSIGNS && i < COUNTS; ++i) assigned[i] = select(lanes, Real(0.), assigned[i]);
  }

  GS_INLINE void note_event(Mask lanes, Real event) {
    GS_LOOP
    for (int e = 0; ASSIGNS && e < EVENTS; ++e) {
      GS_LOOP
      for (int a = first_assignment(e); a < first_assignment(e + 1); ++a)
        if (int i = assigned_variable(a); i < COUNTS)
          assigned[i] = select(lanes & (event == double(e)), Real(1.), assigned[i]);
    }
  }

  GS_INLINE Mask is_fast(int j) const { return fast[j] > 0.; }

  // Only the `able` lanes have any fast reaction. Returns those in which one has turned fast.
  template <class IsCritical>
  GS_INLINE Mask choose(Net net, Mask lanes, Mask able, const Values& y, const Rates& rates,
                        double threshold, double duration, Rates& room, IsCritical is_critical) {
    repeat<FLOWS>([&](int j) { room[j] = rates[j] * duration; });
    net.for_changes([&](int j, int i, double by) {
      if (!WHOLE || by < 0 || matters(net, i)) room[j] = min(y[i] * (1 / abs(by)), room[j]);
    });
    Mask turned = false;
    repeat<FLOWS>([&](int j) {
      Mask was = is_fast(j);
      Mask is = able & (room[j] >= select(was, Real(threshold), threshold * RELUCTANCE)) &
                !is_critical(j);
      turned = turned | (is & !was);
      fast[j] = select(lanes, select(is, Real(1.), 0.), fast[j]);
    });
    return turned & lanes;
  }

  // Makes whole what no fast reaction changes. Returns the lanes in which that changed an amount.
  GS_INLINE Mask round_off(Net net, Random& random, Mask lanes, Values& y, Rates& firings,
                           Amounts& driven) {
    if constexpr (WHOLE) return false;
    Mask due = false, upset = false;
    repeat<COUNTS>([&](int i) {
      driven[i] = 0.;
      if constexpr (ASSIGNS) upset = upset | (assigned[i] > 0.);
    });
    net.for_changes([&](int j, int i, double) { driven[i] = driven[i] + fast[j]; });
    auto is_loose = [&](int i) { return lanes & (driven[i] == 0.) & (floor(y[i]) != y[i]); };
    auto is_due = [&](int j) { return lanes & (upset | !is_fast(j)) & (fraction[j] > 0.); };
    repeat<FLOWS>([&](int j) { due = due | is_due(j); });
    net.for_moving([&](int i) { due = due | is_loose(i); });
    due = due | (lanes & upset);
    if (!GS_RARELY(any(due))) return false;
    repeat<FLOWS>([&](int j) {
      Mask rounds = is_due(j);
      firings[j] = 0.;
      if (!any(rounds)) return;
      Real whole = floor(fraction[j] + uniform(random.next(rounds)));
      firings[j] = select(rounds, whole - fraction[j], 0.);
      fraction[j] = select(rounds, Real(0.), fraction[j]);
    });
    net.for_changes([&](int j, int i, double by) {
      Real moved = max(fma(firings[j], Real(by), y[i]), 0.);
      y[i] = ASSIGNS ? select(assigned[i] > 0., y[i], moved) : moved;
    });
    if constexpr (ASSIGNS)
      repeat<COUNTS>([&](int i) { assigned[i] = select(lanes, Real(0.), assigned[i]); });
    // What is left is an error of rounding, or a fraction that the model brought in.
    net.for_moving([&](int i) {
      Mask loose = is_loose(i);
      if (!any(loose)) return;
      Real whole = floor(y[i]);
      y[i] = select(loose, whole + floor(y[i] - whole + uniform(random.next(loose))), y[i]);
    });
    return due;
  }

  // The fraction after a step with these firings. With WHOLE it makes them whole.
  GS_INLINE Real fraction_after(int j, Real& firings) const {
    Real sum = firings + fraction[j], whole = WHOLE ? max(floor(sum), 0.) : floor(sum);
    if constexpr (WHOLE) firings = select(is_fast(j), whole, 0.);
    return select(is_fast(j), sum - whole, fraction[j]);
  }

 private:
  static constexpr bool ASSIGNS = !WHOLE && ASSIGNS_COUNTS;
};

}  // namespace gs::flows
