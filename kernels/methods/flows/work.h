// The arrays of one trapezoidal step, and the propensities with which it begins.
#pragma once
#include "methods/flows/matrix.h"

namespace gs::flows {

struct StepWork {
  // A law such as k (N - X) is 0 where noise has taken X up to this many molecules too far.
  static constexpr double OVERSHOOT = 32;

  Values y, end;
  Rates rates;  // at y. Those of slow reactions become 0, and so do their slopes
  Slopes slopes;
  Rates mean;      // the firings without noise
  Rates nudge;     // the part of those that damps a kick: see stiff.h
  Amounts change;  // what they do
  Rates firings;
  Rates ceilings;  // of the slow reactions
  Matrix matrix;
  // What the fast reactions do to each amount.
  Amounts spread;           // the variance that they add per unit time
  Amounts relaxation;       // how fast it returns by itself
  Amounts order;            // the largest elasticity of a law that reads it, at least 1
  Amounts variance;         // of its noise, over the step
  Amounts low, high;        // that the step stays within
  Amounts sharp, smoothed;  // parts of the kick
  Amounts a, b;
  Rates spare;
  Slopes before, after;  // on either side of y

  GS_INLINE void bind(Arena& arena) {
    bind_all(arena, y, end, rates, slopes, mean, nudge, change, firings, ceilings, matrix);
    bind_all(arena, spread, relaxation, order, variance, low, high, sharp, smoothed, a, b, spare,
             before, after);
  }

  // Returns where they are valid.
  GS_INLINE Mask find_propensities(Net net, Real time) {
    net.find_rates(y, time, rates), net.find_slopes(y, time, slopes, spare);
    Mask valid = true;
    repeat<FLOWS>([&](int j) { valid = valid & is_propensity(rates[j]); });
    if (GS_RARELY(any(!valid))) {
      repeat<FLOWS>([&](int j) { spare[j] = rates[j]; });
      net.for_slopes([&](int n, int j, int i) {
        Mask overshot = (rates[j] < 0.) & (floor(y[i]) != y[i]);
        spare[j] = fma(abs(slopes[n]), select(overshot, Real(OVERSHOOT), 0.), spare[j]);
      });
      valid = true;
      repeat<FLOWS>([&](int j) {  // just above 0, a law keeps the steps short
        valid = valid & is_propensity(spare[j]);
        rates[j] = select(rates[j] < 0., Real(1e-100), rates[j]);
      });
    }
    repeat<TIMED>([&](int j) { valid = valid & is_propensity(y[FIRST_HELD + j]); });
    return valid;
  }

  // Whether a law is steep in an amount, and would reach 0 within that many molecules. What is left
  // of N - X is then a low count of its own.
  GS_INLINE Mask runs_out(int n, int j, int i, double molecules) const {
    return (abs(slopes[n]) * min(y[i] * 0.25, molecules) > rates[j]) &
           ((rates[j] > 0.) | (slopes[n] < 0.));
  }

  // Returns the fastest relaxation.
  GS_INLINE Real survey(Net net) {
    matrix.assemble(net, slopes);
    repeat<COUNTS>([&](int i) { spread[i] = 0., order[i] = 1.; });
    net.for_changes(
        [&](int j, int i, double by) { spread[i] = fma(rates[j], Real(by * by), spread[i]); });
    repeat<FLOWS>([&](int j) { spare[j] = 0.; });
    net.for_slopes([&](int n, int j, int i) { spare[j] = fma(abs(slopes[n]), y[i], spare[j]); });
    net.for_slopes([&](int, int j, int i) {
      order[i] = max(select(rates[j] > 0., spare[j] * rough_inverse(rates[j]), 0.), order[i]);
    });
    Real fastest = 0.;
    Matrix::for_pivots(net, [&](int slot, int i) {
      relaxation[i] = max(-matrix.jacobian[slot], 0.);
      fastest = max(abs(matrix.jacobian[slot]), fastest);
    });
    return fastest;
  }

  // The variance that an amount gathers in that time, if it only relaxes by itself.
  GS_INLINE Real own_variance(int i, Real length) const {
    return spread[i] * length * rough_inverse(fma(relaxation[i], length + length, Real(1.)));
  }

  // Sets `to` to the part of `from` that is slow beside the step.
  template <class From>
  GS_INLINE void smooth(Net net, const From& from, Amounts& to) const {
    repeat<COUNTS>([&](int i) { to[i] = from[i]; });
    matrix.solve(net, to);
  }

  // Takes that part out of x.
  GS_INLINE void sharpen(Net net, Amounts& x, Amounts& slow) const {
    smooth(net, x, slow);
    net.for_moving([&](int i) { x[i] = x[i] - slow[i]; });
  }
};

}  // namespace gs::flows
