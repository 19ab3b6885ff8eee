// Trapezoidal steps where they pay, and runs of the exact method `Inner` where they do not.
#pragma once
#include "methods/flows/trapezoid.h"

namespace gs::flows {

template <class Inner, Noise NOISE>
struct Switching {
  using Steps = Trapezoid<NOISE, true>;
  // Steps start short, so a lane may fall this many exact steps behind before it gives up.
  static constexpr double PATIENCE = 24 * Steps::COST;
  // Each time in a row that steps do not pay, the run of exact ones doubles.
  static constexpr double SHORTEST_RUN = 16 + FLOWS, LONGEST_RUN = 64 * SHORTEST_RUN;

  Inner inner;
  Steps steps;
  Real exact_steps;  // that are left to take
  Real run;          // the length of the next run of them
  Real credit;       // what is left of the patience
  int waited;        // lane-steps spent waiting for a turn; it affects speed alone

  GS_INLINE void bind(const Batch& batch, Arena& arena) {
    inner.bind(batch, arena), steps.bind(batch, arena);
  }
  GS_INLINE void start(State& s, Mask lanes) {
    inner.start(s, lanes), steps.start(s, lanes);
    exact_steps = select(lanes, Real(0.), exact_steps);
    run = select(lanes, Real(SHORTEST_RUN), run), credit = select(lanes, Real(PATIENCE), credit);
  }
  GS_INLINE void touch(State& s, int value) { inner.touch(s, value); }
  GS_INLINE void prepare_for_events(State& s, Mask lanes) { steps.prepare_for_events(s, lanes); }
  GS_INLINE void interrupt(State& s, Mask lanes) {
    steps.interrupt(s, lanes);
    if (NOISE != POISSON && ASSIGNS_COUNTS) exact_steps = select(lanes, Real(0.), exact_steps);
  }
  GS_INLINE static Scalar slack(const Job& job) { return Steps::slack(job); }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    inner.each(visit), steps.each(visit), visit(exact_steps), visit(run), visit(credit);
  }

  // Lanes cannot take both kinds of step at once, so they take turns. Exact steps wait until
  // half of the lanes want them.
  GS_INLINE Step advance(State& s, const Job& job, Mask active) {
    Mask exact = active & (exact_steps > 0.), lanes = active & !exact;
    int few = count(exact), others = count(lanes);
    if (few && (waited ? 4 * few > others && waited < 4 * WIDTH * Steps::COST : few >= others)) {
      waited += others;
      exact_steps = select(exact, exact_steps - 1., exact_steps);
      return inner.advance(s, job, exact);
    }
    waited = 0;
    Mask broke = credit < 0., able = !broke;
    Real replaced;
    Step step = steps.step(s, job, lanes, able, replaced);
    credit = select(lanes, min(credit + replaced - Steps::COST, PATIENCE), credit);
    run = select(lanes & (replaced > Steps::COST), Real(SHORTEST_RUN), run);
    if (Mask leaves = lanes & !able & !step.reached; any(leaves)) {
      exact_steps = select(leaves, select(broke, max(run, 4 * PATIENCE), run), exact_steps);
      run = select(leaves, min(run + run, LONGEST_RUN), run);
      credit = select(leaves, Real(PATIENCE), credit);
      steps.forget(leaves), inner.start(s, leaves);
    }
    return step;
  }
};

}  // namespace gs::flows
