// Bounding the laws that read the time, from now to a lane's stop.
//
// Methods draw candidates at a law's ceiling and keep them with probability law / ceiling, which is
// exact (thinning: Lewis and Shedler, 1979).
//
// A leap gets each ceiling as a held value, before every step. For an exact method the held values
// are what the bounds take from the window alone, so the ceilings follow the counts like any law,
// and nothing is bounded again until the window ends.
#pragma once
#include "state/state.h"

namespace gs {

// The candidates that a window may waste. They cost about as much as planning another.
constexpr int WASTE = 128 + 2 * TIMED;

// How the laws stand over a window.
struct Outlook {
  Mask loose;     // the window is too wide
  Mask doubtful;  // some law may be negative or NaN in it
  Mask wrong;     // some law is so now
};

// For a leap, it sets the ceilings. One is close enough if its law stays within the share `slack`
// of it, or if it wastes under `slack` candidates.
GS_INLINE Outlook outlook_of(State& s, Tables tables, Mask lanes, Real last, Scalar slack) {
  Real width = s.stop - s.now, gaps = 0;
  Outlook all = {false, false, false};
  for_cases<TIMED, GS_UNROLLED>([&](int j) {
    Real low, high;
    timed_bounds(j, tables, s.v, s.now, last, low, high);
    Real gap = high - low;
    if (Mask doubtful = !(low >= Scalar(0)); GS_RARELY(any(doubtful & lanes))) {
      all.doubtful = all.doubtful | doubtful;
      all.wrong = all.wrong | (doubtful & !(timed_law(j, tables, s.v, s.now) >= Scalar(0)));
    }
    if constexpr (PASSES) {
      gaps = gaps + gap;
    } else {
      Mask close = (gap * width <= slack) | (gap <= high * slack);
      all.loose = all.loose | !(close & (gap < Scalar(infinity())));
      s.v[FIRST_HELD + j] = select(all.wrong, Real(not_a_number()), high);
    }
  });
  if constexpr (PASSES) all.loose = !(gaps * width <= Scalar(WASTE));
  return all;
}

// The first held value of an exact method is a floor. A ceiling is NaN while its law may lie below
// that, and the lane then plans again. A lane without a floor does so after every step.
GS_INLINE Mask lacks_floor(const State& s) {
  if constexpr (TIMED && PASSES) return s.v[FIRST_HELD] < Scalar(0);
  return false;
}

// Sets the held values of `lanes` for the window up to `last`, and returns where it is too wide.
GS_INLINE Mask bound_laws(State& s, Tables tables, Mask lanes, Real last, Scalar slack,
                          Scalar end_time) {
  // A law that may be negative or NaN is looked at often, so that no error is stepped over.
  Mask brief = s.stop - s.now <= end_time / 1024;
  GS_LOOP
  for (Mask floorless = false;;) {
    if constexpr (PASSES)
      s.v[FIRST_HELD] = select(lanes, select(floorless, Real(-infinity()), 0), s.v[FIRST_HELD]);
    for_cases<SETTINGS, GS_UNROLLED>([&](int k) { set_held(k, tables, s.v, s.now, last, lanes); });
    Outlook all = outlook_of(s, tables, lanes, last, slack);
    Mask loose = all.loose | (all.doubtful & !brief),
         more = lanes & all.doubtful & brief & !floorless;
    if constexpr (!PASSES) return loose;
    s.fail(lanes & all.wrong, BAD_PROPENSITY);
    if (!GS_RARELY(any(more))) return loose & !all.wrong;
    floorless = floorless | more;
  }
}

}  // namespace gs
