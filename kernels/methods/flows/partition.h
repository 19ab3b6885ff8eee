// Which reactions are fast, and the fractions of a firing that those have gathered.
//
// Fractions are kept and rounded by reaction, not by species, so rounding changes no conserved
// total. What it drops is carried on to the next rounding, so its errors do not add up. The carry
// starts uniform, so they have a mean of 0.
#pragma once
#include "methods/flows/work.h"

namespace gs::flows {

// With WHOLE, only whole firings ever reach the counts. Otherwise the fractions are in the amounts,
// until their reaction turns slow.
template <bool WHOLE>
struct Partition {
  // A slow reaction needs this much more to turn fast, so that none is rounded in every step.
  static constexpr double RELUCTANCE = 1.25;
  static constexpr double LOYALTY = 8;        // and a fast one's rate must fall by this factor
  static constexpr double NEAR_ITS_END = 25;  // molecules, by which a steep law's species is scarce

  Array<Real> fast;      // 1 or 0
  Array<Real> fraction;  // of a firing, that is in the amounts
  Array<Real> carry;     // with WHOLE it is negative while a firing is owed

  GS_INLINE void bind(Arena& arena) {
    fast = arena.take<Real>(FLOWS), carry = arena.take<Real>(FLOWS);
    fraction = WHOLE ? carry : arena.take<Real>(FLOWS);
  }

  GS_INLINE void start(Random& random, Mask lanes) {
    GS_LOOP
    for (int j = 0; j < FLOWS; ++j) {
      fast[j] = select(lanes, Real(0.), fast[j]);
      fraction[j] = select(lanes, Real(0.), fraction[j]);
      carry[j] = select(lanes, uniform(random.next(lanes)), carry[j]);
    }
  }

  GS_INLINE Mask is_fast(int j) const { return fast[j] > 0.; }

  // Only the `able` lanes have any fast reaction. Returns those in which one has turned fast.
  template <class IsCritical>
  GS_INLINE Mask choose(Net net, StepWork& w, Mask lanes, Mask able, double threshold,
                        double duration, IsCritical is_critical) {
    Rates& room = w.spare;
    repeat<COUNTS>([&](int i) { w.a[i] = w.y[i]; });
    net.for_slopes([&](int n, int j, int i) {
      w.a[i] = select(w.runs_out(n, j, i, NEAR_ITS_END), Real(0.), w.a[i]);
    });
    repeat<FLOWS>([&](int j) {
      room[j] = w.rates[j] * select(is_fast(j), Real(LOYALTY * duration), duration);
    });
    net.for_changes([&](int j, int i, double by) {
      if (!WHOLE || by < 0 || matters(net, i)) room[j] = min(w.a[i] * (1 / abs(by)), room[j]);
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

  GS_INLINE void make_slow(Mask lanes) {
    repeat<FLOWS>([&](int j) { fast[j] = select(lanes, Real(0.), fast[j]); });
  }

  // Makes whole what no fast reaction changes. Returns the lanes in which that changed `y`.
  GS_INLINE Mask round_off(Net net, StepWork& w, Random& random, Mask lanes) {
    if constexpr (WHOLE) return false;
    Mask due = false;
    Amounts& driven = w.a;
    repeat<COUNTS>([&](int i) { driven[i] = 0.; });
    net.for_changes([&](int j, int i, double) { driven[i] = driven[i] + fast[j]; });
    auto is_loose = [&](int i) { return lanes & (driven[i] == 0.) & (floor(w.y[i]) != w.y[i]); };
    auto is_due = [&](int j) { return lanes & !is_fast(j) & (fraction[j] > 0.); };
    repeat<FLOWS>([&](int j) { due = due | is_due(j); });
    net.for_moving([&](int i) { due = due | is_loose(i); });
    if (!GS_RARELY(any(due))) return false;
    repeat<FLOWS>([&](int j) {
      Mask rounds = is_due(j);
      Real sum = fraction[j] + carry[j], whole = floor(sum);
      w.firings[j] = select(rounds, whole - fraction[j], 0.);
      carry[j] = select(rounds, sum - whole, carry[j]);
      fraction[j] = select(rounds, Real(0.), fraction[j]);
    });
    net.for_changes([&](int j, int i, double by) { w.y[i] = fma(w.firings[j], Real(by), w.y[i]); });
    // What is left is an error of rounding, or a fraction that the model brought in.
    net.for_moving([&](int i) {
      Mask loose = is_loose(i);
      if (!any(loose)) return;
      Real whole = floor(w.y[i]), up = floor(w.y[i] - whole + uniform(random.next(loose)));
      w.y[i] = select(loose, whole + up, w.y[i]);
    });
    return due;
  }

  // The fraction after a step with these firings. With WHOLE it makes them whole.
  GS_INLINE Real fraction_after(int j, Real& firings) const {
    Real sum = firings + fraction[j], whole = WHOLE ? max(floor(sum), 0.) : floor(sum);
    if constexpr (WHOLE) firings = select(is_fast(j), whole, 0.);
    return select(is_fast(j), sum - whole, fraction[j]);
  }
};

}  // namespace gs::flows
