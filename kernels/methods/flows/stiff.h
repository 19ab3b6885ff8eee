// What the trapezoidal rule gets wrong about a mode that relaxes many times within a step. It
// mirrors the mode's deviation in each step, where in truth that is forgotten and drawn anew.
#pragma once
#include "methods/flows/work.h"

namespace gs::flows {

// A slow firing moves the balance of the fast reactions, and the amounts would swing about the new
// one for ever. So its kick, the speed that it gave them, is followed apart and damped.
//
// With W = (I - h J / 2)^-1 and H = I - W, a speed u moves the amounts by h W u. For a kick that is
// h W (I - H^2 / 2) u, which is as accurate for slow modes, and lands a stiff one on its balance.
struct Kick {
  // It is a linear estimate, and so is not trusted for long.
  static constexpr double MEMORY = 0.75;

  Array<Real> speed;
  Mask lasts;  // elsewhere it is 0

  GS_INLINE void bind(Arena& arena) { speed = arena.take<Real>(COUNTS); }
  GS_INLINE void forget(Mask lanes) {
    repeat<COUNTS>([&](int i) { speed[i] = select(lanes, Real(0.), speed[i]); });
    lasts = lasts & !lanes;
  }

  // Sets `nudge` to the firings that change the amounts by -h H^2 u / 2. Leaves H u in `sharp`, and
  // W H u in `smoothed`.
  GS_INLINE void damp(Net net, StepWork& w, Real length) const {
    repeat<FLOWS>([&](int j) { w.nudge[j] = 0.; });
    if (!any(lasts)) return;
    repeat<COUNTS>([&](int i) { w.sharp[i] = speed[i]; });
    w.sharpen(net, w.sharp, w.smoothed), w.smooth(net, w.sharp, w.smoothed);
    net.respond(w.slopes, w.smoothed, length * length * 0.25, w.nudge);
  }

  // After `damp`, for the lanes that take the step: u becomes (I - 2 H + H^3) u.
  GS_INLINE void follow(Net net, StepWork& w, Mask lanes) {
    if (!any(lanes & lasts)) return;
    repeat<COUNTS>([&](int i) { w.smoothed[i] = w.sharp[i] - w.smoothed[i]; });
    w.sharpen(net, w.smoothed, w.b);
    net.for_moving([&](int i) {
      Real rest = (speed[i] - w.sharp[i] * 2. + w.smoothed[i]) * MEMORY;
      speed[i] = select(lanes, select(abs(rest) > 1e-100, rest, 0.), speed[i]);
    });
  }

  GS_INLINE void add(Net net, Mask lanes, const Amounts& more) {
    lasts = lasts | lanes;
    net.for_moving([&](int i) {
      speed[i] = select(lanes & is_finite(more[i]), speed[i] + more[i], speed[i]);
    });
  }
};

// A law that is not linear in a stiff amount feels the size of its deviation, which stays as it is
// for many steps. Returns by what factor the step is too long for that, roughly: it may add the
// share `epsilon` to a variance, and an eighth of that may be at stake in a mean. `a` holds the
// deviations.
template <class IsFast>
GS_INLINE Real excess_of_curvature(Net net, StepWork& w, Real time, Real length, Real frozen_steps,
                                   double duration, double epsilon, IsFast is_fast) {
  Rates &curvature = w.firings, &plain = w.spare;
  repeat<VALUES>([&](int i) { w.end[i] = w.y[i]; });
  repeat<FLOWS>([&](int j) { curvature[j] = 0.; });
  // Each derivative counts by itself, or the parts of a ratio would cancel.
  GS_LOOP
  for (int side = 0; side < 2; ++side) {
    net.for_moving([&](int i) { w.end[i] = fma(w.a[i], Real(2. * side - 1), w.y[i]); });
    repeat<SLOPES>([&](int n) { w.before[n] = side ? w.after[n] : Real(0.); });
    net.find_slopes(w.end, time, w.after, plain);
  }
  net.for_slopes([&](int n, int j, int i) {
    curvature[j] = fma(abs(w.after[n] - w.before[n]), w.a[i] * 0.25, curvature[j]);
  });
  net.find_rates(w.y, time, plain);
  Real in_mean = 0., in_variance = 0., frozen = frozen_steps * (2 / epsilon);
  repeat<FLOWS>([&](int j) {
    Real share = abs(curvature[j]) * rough_inverse(abs(plain[j]) + 0.01 / duration);
    in_mean = max(share * (8 / epsilon), in_mean);
    in_variance =
        max(select(is_fast(j), Real(0.), share * abs(curvature[j]) * length), in_variance);
    curvature[j] = select(is_fast(j) & is_finite(curvature[j]), curvature[j] * length, 0.);
  });
  // What reactions in balance do to each other's species does not add up.
  net.sum_up(curvature, w.a), w.matrix.solve(net, w.a), w.matrix.solve(net, w.a);
  net.for_moving([&](int i) {
    in_variance = max(w.a[i] * w.a[i] * rough_inverse(w.variance[i] + 0.01), in_variance);
  });
  return max(rough_root(in_variance * frozen), rough_root(in_mean));
}

}  // namespace gs::flows
