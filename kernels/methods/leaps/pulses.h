// Keeping leaps from stepping over what a law does in time. A leap looks at a law only once or
// twice, and the clock lets pass any change that is small, in firings or against the law.
#pragma once
#include "state/state.h"

namespace gs {

// Whether the timed law j changes by more than the share `epsilon` before the stop. The clock then
// expects about one firing at most, so it costs little to thin the law as a critical reaction.
GS_INLINE Mask is_pulsed(Tables tables, const State& s, Array<Real> y, int j, double epsilon) {
  Real low, high;
  timed_bounds(j, tables, y, s.now, s.before_stop(s.stop), low, high);
  return !(high - low <= high * epsilon);
}

// Whether a timed law that leaps strays from a straight line within `tau`, as a small pulse or step
// on a high base does, by more than the `least` firings.
GS_INLINE Mask hides_pulse(Tables tables, const State& s, Array<Real> y, Array<Real> rates,
                           Real tau, double epsilon, double least = 0) {
  Mask hides = false;
  Real middle = s.before_stop(fma(tau, Real(0.5), s.now)), end = s.before_stop(s.now + tau);
  GS_LOOP
  for (int j = 0; j < TIMED; ++j) {
    Real first = rates[j], centre = 0., last = 0., in_half = 0., unseen = 0., high;
    GS_LOOP
    for (int part = 0; part < 3; ++part) {  // the first half, the second, and both
      Real low, until = part ? end : middle;
      timed_bounds(j, tables, y, part == 1 ? middle : s.now, until, low, high);
      if (part < 2) centre = last, last = timed_law(j, tables, y, until);
      unseen = high - low - abs(last - (part == 1 ? centre : first));  // what the ends do not show
      if (part < 2) in_half = max(unseen, in_half);
    }
    // What bounds overstate halves with their window, and so cancels here. A pulse does not.
    Real stray = max(in_half * 2. - unseen, abs(first + last - centre * 2.));
    hides =
        hides | ((first > 0.) & (stray > high * (epsilon * epsilon / 4)) & (stray * tau >= least));
  }
  return hides;
}

}  // namespace gs
