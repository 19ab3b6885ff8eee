// How long a trapezoidal step may be. All is judged before the step's noise is drawn, so that
// refusing a length favours no outcome.
//
// A step may be far longer than a mode takes to relax. It must not be so for a mode that grows or
// swings, and eigenvalues cost too much. So a lane carries a shadow: a disturbance the size of the
// noise, which moves by the Jacobian. Steps start short, and lengthen only as far as the shadow
// still changes little in one, which it does once its fast parts have died away. Every CYCLE steps
// this starts again, in case the modes have changed.
#pragma once
#include "methods/flows/matrix.h"

namespace gs::flows {

// What the fast reactions do to each amount, where a step begins.
struct Outlook {
  Amounts spread;      // the variance that they add per unit time
  Amounts relaxation;  // how fast it returns by itself
  Amounts order;       // the largest elasticity of a law that reads it, at least 1
  Amounts variance;    // of its noise, over the step

  GS_INLINE void bind(Arena& arena) { bind_all(arena, spread, relaxation, order, variance); }

  // Returns the fastest relaxation.
  GS_INLINE Real survey(Net net, const Values& y, const Rates& rates, const Slopes& slopes,
                        const Matrix& matrix, Rates& elasticity) {
    repeat<COUNTS>([&](int i) { spread[i] = 0., order[i] = 1.; });
    net.for_changes(
        [&](int j, int i, double by) { spread[i] = fma(rates[j], Real(by * by), spread[i]); });
    repeat<FLOWS>([&](int j) { elasticity[j] = 0.; });
    net.for_slopes(
        [&](int n, int j, int i) { elasticity[j] = fma(abs(slopes[n]), y[i], elasticity[j]); });
    net.for_slopes([&](int, int j, int i) {
      order[i] = max(select(rates[j] > 0., elasticity[j] * rough_inverse(rates[j]), 0.), order[i]);
    });
    Real fastest = 0.;
    Matrix::for_pivots(net, [&](int slot, int i) {
      relaxation[i] = max(-matrix.jacobian[slot], 0.);
      fastest = max(abs(matrix.jacobian[slot]), fastest);
    });
    return fastest;
  }
};

struct Pace {
  static constexpr double CYCLE = 128, GROWTH = 1.3, SAFETY = 0.85;
  static constexpr double FIRST = 0.3;  // step of a cycle, in the fastest relaxation time
  static constexpr double GRAIN = 0.5;  // molecules. Any amount may change by so much

  Array<Real> shadow;
  Array<Real> roughness;  // the mean square of each amount's noise in the last steps
  Real measured;          // the length of those
  Real proposal, age;     // for the next step, and the steps since the cycle began
  Real origin;            // the time of the start, or of the last event

  GS_INLINE void bind(Arena& arena) {
    shadow = arena.take<Real>(COUNTS), roughness = arena.take<Real>(COUNTS);
  }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(measured), visit(proposal), visit(age), visit(origin);
  }

  GS_INLINE void renew(Mask lanes) { age = select(lanes, Real(CYCLE), age); }
  GS_INLINE void forget(Mask lanes) {
    renew(lanes), proposal = select(lanes, Real(infinity()), proposal);
  }

  // The length to try. The trapezoidal rule keeps the variance of a stiff mode, but also most of
  // its past. So towards a stop, steps shrink until they resolve every mode: down-shifting
  // (Rathinam, Petzold, Cao and Gillespie, 2003).
  GS_INLINE Real plan(Net net, const State& s, Mask lanes, const Values& y, Real fastest,
                      Real total, double epsilon) {
    Real quickest = rough_inverse(fastest);
    if (Mask fresh = lanes & (age >= CYCLE); GS_RARELY(any(fresh))) {
      net.for_moving([&](int i) {  // in a direction that no model singles out
        double turn = (i + 1) * (i + 2) * 0.3819660112501051, share = turn - floor(turn) - 0.5;
        double size = share + (share < 0 ? -0.5 : 0.5);
        shadow[i] = select(fresh, (rough_root(y[i]) + 1.) * size, shadow[i]);
        roughness[i] = select(fresh, Real(0.), roughness[i]);
      });
      proposal = select(fresh, min(quickest * FIRST, proposal), proposal);
      age = select(fresh, Real(0.), age), measured = select(fresh, Real(0x1p-1000), measured);
    }
    // Noise needs several steps to pass down a chain, even one in which nothing relaxes.
    Real most = min(max((s.stop - origin) * (2 * epsilon), s.stop * 0x1p-40),
                    rough_inverse(total) * 0x1p51);
    proposal = select(lanes, min(most, proposal), proposal);
    Real wanted = min(select(s.left > quickest, s.left * 0.75, s.left), proposal);
    return select(wanted * (1 + 1e-9) >= s.left, s.left, wanted);
  }

  // By what factor the step is too long, roughly. `change` is what it does without noise.
  template <bool NOISY>
  GS_INLINE Real excess(Net net, const Values& y, const Matrix& matrix, Outlook& outlook,
                        const Amounts& change, Real length, double epsilon, Amounts& smooth,
                        Amounts& moved) const {
    Real worst = 0., noisiest = 0., zero = 0.,
         longer = min(length * rough_inverse(measured), GROWTH);
    // A stiff mode swings from side to side in each step, and a second solve takes that out.
    repeat<COUNTS>([&](int i) { smooth[i] = change[i]; });
    matrix.solve(net, smooth);
    net.for_moving([&](int i) {
      Real relaxed = outlook.relaxation[i] * length, variance = 0., swing = 0.;
      if constexpr (NOISY) {
        variance = outlook.spread[i] * length * rough_inverse(fma(relaxed, Real(2.), Real(1.)));
        variance = max(roughness[i] * longer, variance);
        swing = rough_root(variance) * min(relaxed, 1.);
      }
      outlook.variance[i] = variance, zero = fma(change[i], Real(0.), zero);
      if (!matters(net, i)) return;
      Real part = y[i] * rough_inverse(outlook.order[i]),
           allowed = max(part * (1.4 * epsilon), GRAIN);
      worst = max(abs(smooth[i]) * rough_inverse(allowed + swing), worst);
      Real far = min(fma(swing, Real(8.), allowed * 1.5), fma(y[i], Real(0.6), Real(GRAIN)));
      worst = max(abs(change[i]) * rough_inverse(far), worst);
      Real wide = min(part + part, y[i]);
      noisiest = max(variance * rough_inverse(max(wide * wide * (0.45 * epsilon), GRAIN * GRAIN)),
                     noisiest);
    });
    // A pivot that nears 0 is a mode that grows.
    Matrix::for_pivots(net, [&](int slot, int) {
      worst = select((matrix.m[slot] > 0.) & (matrix.m[slot] < 2.), worst, max(worst, 3.));
    });
    // The shadow takes two backward half steps. The longer a mode lasts, the more error it gathers.
    repeat<COUNTS>([&](int i) { smooth[i] = select(outlook.spread[i] > 0., shadow[i], 0.); });
    matrix.solve(net, smooth);
    repeat<COUNTS>([&](int i) { moved[i] = smooth[i]; });
    matrix.solve(net, moved);
    Real strictness = min(fma(age, Real(1. / 16), Real(1.)), 4.) * (0.5 / epsilon);
    net.for_moving([&](int i) {
      if (!matters(net, i)) return;
      Real size = max(abs(shadow[i]), rough_root(y[i]) + 1.);
      worst = max(abs(smooth[i] - moved[i]) * rough_inverse(size) * strictness, worst);
    });
    return select(zero == 0., max(worst, noisiest), 10.);
  }

  // After a length was judged in the `lanes`, and found good in those that `pass`.
  GS_INLINE void learn(Net net, Mask lanes, Mask pass, Real length, Real excess,
                       const Amounts& moved) {
    Real factor = min(max(rough_inverse(excess) * SAFETY, 0.1), GROWTH);
    // A step that a stop has cut short says little about longer ones.
    proposal = select(lanes & !(pass & (length < proposal)), length * factor, proposal);
    age = select(pass, age + 1., age);
    net.for_moving([&](int i) { shadow[i] = select(pass, moved[i], shadow[i]); });
  }

  GS_INLINE void note_noise(Net net, Mask lanes, Real length, const Amounts& noise) {
    lanes = lanes & (length * GROWTH * GROWTH >= min(proposal, measured));
    Real kept = min(length * rough_inverse(measured), 1.) * 0.8;
    net.for_moving([&](int i) {
      roughness[i] =
          select(lanes, fma(roughness[i], kept, noise[i] * noise[i] * 0.2), roughness[i]);
    });
    measured = select(lanes, length, measured);
  }
};

}  // namespace gs::flows
