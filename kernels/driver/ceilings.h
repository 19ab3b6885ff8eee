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

// Sets the held values of `lanes` for the window up to `last`, and returns where it is too wide.
// A leap's ceiling is close enough if its law stays within the share `slack` of it, or if it wastes
// under `slack` candidates.
GS_INLINE Mask bound_laws(State& s, Tables tables, Mask lanes, Real last, Scalar slack,
                          Scalar end_time) {
  Real width = s.stop - s.now, gaps = 0;
  // A law that may be negative or NaN is looked at often, so that no error is stepped over.
  Mask brief = width <= end_time / 1024, loose = false, wrong = false;
  // A ceiling is NaN while its law may lie below this floor, and the lane then plans again.
  if constexpr (PASSES)
    s.v[FIRST_HELD] = select(lanes, select(brief, Real(-infinity()), 0), s.v[FIRST_HELD]);
  GS_UNROLL_SMALL
  for (int k = 0; k < SETTINGS; ++k) set_held(k, tables, s.v, s.now, last, lanes);
  GS_UNROLL_SMALL
  for (int j = 0; j < TIMED; ++j) {
    Real low, high;
    timed_bounds(j, tables, s.v, s.now, last, low, high);
    Real gap = high - low;
    if (Mask doubtful = !(low >= Scalar(0)); GS_RARELY(any(doubtful & lanes))) {
      loose = loose | (doubtful & !brief);
      wrong = wrong | (doubtful & !(timed_law(j, tables, s.v, s.now) >= Scalar(0)));
    }
    if constexpr (PASSES) {
      gaps = gaps + gap;
    } else {
      Mask close = (gap * width <= slack) | (gap <= high * slack);
      loose = loose | !(close & (gap < Scalar(infinity())));
      s.v[FIRST_HELD + j] = select(wrong, Real(not_a_number()), high);
    }
  }
  if constexpr (!PASSES) return loose;
  s.fail(lanes & wrong, BAD_PROPENSITY);
  return !wrong & (loose | !(gaps * width <= Scalar(WASTE)));
}

}  // namespace gs
