// The Langevin equation at low counts, where it is no longer near the model.
#pragma once
#include "methods/flows/flows.h"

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
// laws for a while, or is recorded as it changes. It keeps the first such species, counted from 1.
struct Scarcity {
  static constexpr double LOW = 10;
  static constexpr double MOST_SWAY = 0.5;  // firings that one molecule more would have changed

  Real sway, culprit, low_now;

  GS_INLINE void start(Mask lanes) {
    sway = select(lanes, Real(0.), sway), culprit = select(lanes, Real(0.), culprit);
    low_now = select(lanes, Real(0.), low_now);
  }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(sway), visit(culprit), visit(low_now);
  }

  GS_INLINE void note(Net net, Mask lanes, const Values& y, const Values& end,
                      const Amounts& spread, const Slopes& slopes, Real length) {
    low_now = select(lanes, Real(0.), low_now);
    Mask some = false;
    net.for_moving([&](int i) {
      Mask changes = lanes & (spread[i] > 0.);
      low_now = select(changes & (end[i] < LOW), Real(i + 1.), low_now);
      some = some | (changes & (y[i] < LOW));
    });
    if (!any(some & (culprit == 0.))) return;
    net.for_slopes([&](int n, int, int i) {
      Mask low = lanes & (y[i] < LOW) & (spread[i] > 0.) & (culprit == 0.);
      sway = select(low, fma(abs(slopes[n]), length, sway), sway);
      culprit = select(low & (sway > MOST_SWAY), Real(i + 1.), culprit);
    });
  }

  GS_INLINE void note_output(Mask lanes) {
    culprit = select(lanes & (culprit == 0.), low_now, culprit);
  }
};

}  // namespace gs::flows
