// The Langevin equation at low counts, where it is no longer near the model.
#pragma once
#include "methods/flows/work.h"

namespace gs::flows {

// Scales back the `firings` that take from an overdrawn amount, so that they take just what there
// was. That keeps every conserved total. It may overdraw another amount, which is then treated
// alike.
GS_INLINE void stop_at_zero(Net net, Mask lanes, const Values& y, const Rates& firings, Values& end,
                            Amounts& taken, Amounts& share, Rates& kept) {
  repeat<COUNTS>([&](int i) { taken[i] = 0., share[i] = 1.; });
  net.for_changes(
      [&](int j, int i, double by) { taken[i] = taken[i] + max(firings[j] * -by, 0.); });
  GS_LOOP
  for (;;) {
    Mask more = false;
    net.for_moving([&](int i) {
      Mask short_of = lanes & (end[i] < 0.) & (share[i] == 1.);
      if (!FLAT && !any(short_of)) return;
      share[i] = select(short_of, min(y[i] / taken[i], 1 - 0x1p-53), share[i]);
      more = more | short_of;
    });
    if (!any(more)) break;
    repeat<FLOWS>([&](int j) { kept[j] = 1.; });
    net.for_changes([&](int j, int i, double by) {
      kept[j] = select(firings[j] * by < 0., min(share[i], kept[j]), kept[j]);
    });
    net.for_moving([&](int i) { end[i] = select(lanes, y[i], end[i]); });
    net.for_changes([&](int j, int i, double by) {
      end[i] = select(lanes, fma(firings[j] * kept[j], Real(by), end[i]), end[i]);
    });
  }
  net.for_moving([&](int i) {
    end[i] = select(lanes & (share[i] < 1.) & (end[i] < y[i] * 1e-12), Real(0.), end[i]);
  });
}

// Finds the trajectories that the host should warn of: those in which a low count has steered the
// laws for a while, meets a threshold, or is recorded as it changes. Its verdict is one such
// species, counted from 1.
struct Scarcity {
  static constexpr double LOW = 10, LOW_THRESHOLD = 100;
  static constexpr double MOST_SWAY = 0.5;  // firings that one molecule more would have changed

  Real sway, culprit, low_now, recorded;

  GS_INLINE void start(Mask lanes) {
    sway = select(lanes, Real(0.), sway), culprit = select(lanes, Real(0.), culprit);
    low_now = select(lanes, Real(0.), low_now), recorded = select(lanes, Real(0.), recorded);
  }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(sway), visit(culprit), visit(low_now), visit(recorded);
  }

  GS_INLINE void note(Net net, const StepWork& w, Mask lanes, Real length) {
    low_now = select(lanes, Real(0.), low_now);
    net.for_moving([&](int i) {
      low_now = select(lanes & (w.spread[i] > 0.) & (w.end[i] < LOW), Real(i + 1.), low_now);
    });
    lanes = lanes & (culprit == 0.);
    net.for_slopes([&](int n, int j, int i) {
      Mask low = lanes & (w.spread[i] > 0.) & ((w.y[i] < LOW) | w.runs_out(n, j, i, LOW));
      sway = select(low, fma(abs(w.slopes[n]), length, sway), sway);
      blame(low & (sway > MOST_SWAY), i + 1.);
    });
  }

  GS_INLINE void blame(Mask lanes, Real species) {
    culprit = select(lanes & (culprit == 0.), species, culprit);
  }
  GS_INLINE void note_output(Mask lanes) {
    recorded = select(lanes & (low_now > 0.), low_now, recorded);
  }

  GS_INLINE Real verdict() const { return select(culprit > 0., culprit, recorded); }
};

}  // namespace gs::flows
