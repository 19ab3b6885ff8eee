// How long a trapezoidal step may be. All is judged before the step's noise is drawn, so that
// refusing a length favours no outcome.
//
// A step may be far longer than a mode takes to relax. It must not be so for a mode that grows or
// swings, and eigenvalues cost too much. So a lane carries a shadow: a disturbance the size of the
// noise, which moves by the Jacobian. Steps start short, and lengthen only as far as the shadow
// still changes little in one, which it does once its fast parts have died away. Every CYCLE steps
// this starts again, in case the modes have changed.
#pragma once
#include "methods/flows/work.h"

namespace gs::flows {

struct Pace {
  static constexpr double CYCLE = 128, GROWTH = 1.3, SAFETY = 0.85;
  static constexpr double FIRST = 0.3;  // step of a cycle, in the fastest relaxation time
  static constexpr double GRAIN = 0.5;  // molecules. Any amount may change by so much

  Array<Real> shadow;
  Array<Real> roughness;  // the mean square of each amount's noise in the last steps
  // The same for the stiff part of the noise, and the most that it has been. That is met as steps
  // pass a mode's relaxation time, and is about the mode's variance, with all that it inherits.
  Array<Real> jitter, stiff_variance;
  Real measured;       // the length of the last steps
  Real proposal, age;  // for the next step, and the steps since the cycle began
  Real origin;         // the time of the start, or of the last event

  GS_INLINE void bind(Arena& arena) {
    shadow = arena.take<Real>(COUNTS), roughness = arena.take<Real>(COUNTS);
    jitter = arena.take<Real>(COUNTS), stiff_variance = arena.take<Real>(COUNTS);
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
        jitter[i] = select(fresh, Real(0.), jitter[i]);
        Real kept = select(proposal < infinity(), stiff_variance[i] * 0.5, 0.);
        stiff_variance[i] = select(fresh, kept, stiff_variance[i]);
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

  // Of the amount about its balance, as far as it gathers within that length.
  GS_INLINE Real lasting_variance(const StepWork& w, int i, Real length) const {
    return max(stiff_variance[i] * min(w.relaxation[i] * length, 1.), w.own_variance(i, length));
  }

  // By what factor the step is too long, roughly. `a` holds what it would do to the amounts without
  // a kick or a change in time. Sets `variance`, and leaves the next shadow in `b`.
  template <bool NOISY>
  GS_INLINE Real excess(Net net, StepWork& w, Real length, double epsilon) const {
    Real worst = 0., erring = 0., zero = 0., longer = min(length * rough_inverse(measured), GROWTH);
    // What is left in `a` is thrice the error of a slow mode, and all the swing of a stiff one.
    w.sharpen(net, w.a, w.b), w.sharpen(net, w.a, w.b);
    w.smooth(net, w.change, w.b);
    net.for_moving([&](int i) {
      Real variance = lasting_variance(w, i, length);
      if constexpr (NOISY) variance = max(roughness[i] * longer, variance);
      Real noise = rough_root(variance), swing = noise * min(w.relaxation[i] * length, 1.);
      w.variance[i] = NOISY ? variance : 0., zero = fma(w.change[i], Real(0.), zero);
      // An error that is small beside the amount must be so beside its noise too.
      Real error = abs(w.a[i]) * rough_inverse(fma(swing, Real(10.),
                                                   fma(noise, Real(20 * epsilon), Real(GRAIN))));
      erring = max(error, erring);
      if (!matters(net, i)) return;
      Real y = w.y[i], part = y * rough_inverse(w.order[i]);
      Real allowed = max(part * (1.4 * epsilon), GRAIN);
      Real far = min(fma(swing, Real(10.), allowed * 1.5), fma(y, Real(0.6), Real(GRAIN)));
      Real drift =
          max(abs(w.b[i]) * rough_inverse(allowed + swing), abs(w.change[i]) * rough_inverse(far));
      if (!is_curved(net, i)) {  // it may move further, with no more error than a decay would have
        Real per_amount = rough_inverse(y),
             bent = abs(w.a[i]) * per_amount * (1.45 / (epsilon * epsilon * epsilon));
        drift = min(max(abs(w.change[i]) * per_amount * 3., rough_root(bent)), drift);
      }
      worst = max(drift, worst);
      Real wide = min(part + part, y);
      worst = max(w.variance[i] * rough_inverse(max(wide * wide * (0.45 * epsilon), GRAIN * GRAIN)),
                  worst);
    });
    // A pivot that nears 0 is a mode that grows.
    Matrix::for_pivots(net, [&](int slot, int) {
      worst = select((w.matrix.m[slot] > 0.) & (w.matrix.m[slot] < 2.), worst, max(worst, 3.));
    });
    // The shadow takes two backward half steps. The longer a mode lasts, the more error it gathers.
    repeat<COUNTS>([&](int i) { w.a[i] = select(w.spread[i] > 0., shadow[i], 0.); });
    w.matrix.solve(net, w.a), w.smooth(net, w.a, w.b);
    Real strictness = min(fma(age, Real(1. / 16), Real(1.)), 4.) * (0.5 / epsilon);
    net.for_moving([&](int i) {
      if (!matters(net, i)) return;
      Real size = max(abs(shadow[i]), rough_root(w.y[i]) + 1.);
      worst = max(abs(w.a[i] - w.b[i]) * rough_inverse(size) * strictness, worst);
    });
    return select(zero == 0., max(worst, rough_root(erring)), 10.);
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

  // `a` is the step's noise.
  GS_INLINE void note_noise(Net net, StepWork& w, Mask lanes, Real length, Real fastest) {
    const Amounts& noise = w.a;
    if (Mask stiff = lanes & (length * fastest > 1.); any(stiff)) {
      w.smooth(net, noise, w.b);
      net.for_moving([&](int i) {
        Real part = noise[i] - w.b[i];
        jitter[i] = select(stiff, fma(jitter[i], Real(0.8), part * part * 0.5), jitter[i]);
        stiff_variance[i] = max(jitter[i], stiff_variance[i]);
      });
    }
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
