// What a trapezoidal step could meet on its way: thresholds, and pulses in laws. The leaps' own
// watches do the work, on copies of the values that they can index.
#pragma once
#include "methods/flows/work.h"
#include "methods/leaps/pulses.h"
#include "methods/leaps/thresholds.h"

namespace gs::flows {

struct Lookout {
  static constexpr bool LOOKS = WATCHED || TIMED;
  static constexpr double LEAST_PULSE = 0.01;  // firings, where no reaction can fire singly

  LeapThresholds<2> thresholds;
  Array<Real> y, rates, reach;

  GS_INLINE void bind(Net net, Arena& arena) {
    thresholds.bind({net.tables}, arena), reach = arena.take<Real>(WATCHED ? COUNTS : 0);
    y = arena.take<Real>(LOOKS ? VALUES : 0), rates = arena.take<Real>(LOOKS ? FLOWS : 0);
  }

  GS_INLINE void see(const StepWork& w) {
    repeat<LOOKS ? VALUES : 0>([&](int i) { y[i] = w.y[i]; });
    repeat<LOOKS ? FLOWS : 0>([&](int j) { rates[j] = w.rates[j]; });
  }

  // Before `is_critical`. `most` is the share of the firings that may be taken singly.
  GS_INLINE void find_near(const State& s, const StepWork& w, Mask lanes, double most) {
    see(w);
    if constexpr (WATCHED) thresholds.find_near(y, s.now, rates, most, lanes);
  }

  GS_INLINE Mask is_critical(Net net, const State& s, int j, double epsilon) const {
    Mask critical = WATCHED ? thresholds.is_critical(j) : Mask(false);
    return j < TIMED ? critical | is_pulsed(net.tables, s, y, j, epsilon) : critical;
  }

  // For a step within `low` and `high`. Without SINGLES, only a fine step may cross a threshold,
  // and `at_threshold` are the lanes in which it may.
  template <bool SINGLES>
  GS_INLINE Mask objects(Net net, const State& s, const StepWork& w, Real length, double epsilon,
                         Mask& at_threshold) {
    see(w);
    Mask hides = hides_pulse(net.tables, s, y, rates, length, epsilon, SINGLES ? 0 : LEAST_PULSE);
    if constexpr (!WATCHED) return hides;
    net.for_moving([&](int i) { reach[i] = w.high[i] - w.y[i]; });
    thresholds.weigh(y, rates, 0.);
    Mask reaches = thresholds.may_reach(s, y, s.now, length, [&](int i) { return reach[i]; });
    at_threshold = SINGLES ? Mask(false) : reaches & thresholds.is_fine(length);
    return hides | (reaches & !at_threshold);
  }
};

}  // namespace gs::flows
