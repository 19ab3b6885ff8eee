// Keeping leaps away from thresholds: the states at which a trigger or the stop condition changes,
// or a law jumps, bends or turns sharply.
//
// A leap must not reach one on its way, even to come back. So interval arithmetic must rule them
// out for a whole box, which the leap's path leaves with a chance of about 1e-6 at most. Only
// single firings cross a threshold. The box's axes are gauges: counts, or sums of them.
#pragma once
#include "methods/leaps/size.h"

namespace gs {

template <int ORDER>
struct LeapThresholds {
  // The box reaches this many standard deviations, and then some firings for a Poisson tail.
  // A first-order leap inflates the variance, to which the chance of a far passage is sensitive.
  static constexpr double DEVIATIONS = ORDER == 1 ? 8 : 5, FIRINGS = 5, DRIFT_MARGIN = 1.25;

  Network network;
  Array<Real> level, low, high;  // each gauge's value, and the box
  Array<Real> rise, fall;        // its fastest mean change, up and down
  Array<Real> spread, near;      // its variance per unit time; and 1 if it is next to a threshold

  GS_INLINE void bind(Network tables, Arena& arena) {
    network = tables, level = arena.take<Real>(GAUGES);
    low = arena.take<Real>(GAUGES), high = arena.take<Real>(GAUGES);
    rise = arena.take<Real>(GAUGES), fall = arena.take<Real>(GAUGES);
    spread = arena.take<Real>(GAUGES), near = arena.take<Real>(GAUGES);
  }

  // Finds the slow gauges that a few firings could take to a threshold. Their reactions are
  // critical, so that one which lingers there does not keep the others from leaping. With more than
  // the share `most` of the firings it would do so anyway, and it may yet leap over fine stairs.
  GS_INLINE void find_near(Array<Real> y, Real now, Array<Real> rates, double most, Mask lanes) {
    Array<Real> firings = spread;
    Real total = 0.;
    measure(y);
    GS_LOOP
    for (int i = 0; i < GAUGES; ++i) near[i] = firings[i] = 0.;
    GS_LOOP
    for (int j = 0; j < REACTIONS; ++j) {
      total = total + rates[j];
      for_moves(j, [&](int i, int) { firings[i] = firings[i] + rates[j]; });
    }
    GS_LOOP
    for (int w = 0; w < WATCHED; ++w) {
      int at = network.tables[WATCHES_AT + w], gauges = network.tables[at + 1];
      auto gauge = [&](int k) { return network.tables[at + 2 + k]; };
      auto is_slow = [&](int k) { return firings[gauge(k)] <= total * most; };
      Mask open = lanes;
      // First all of its gauges move, and then each alone.
      GS_LOOP
      for (int only = -1; only < gauges && any(open); ++only) {
        if (only >= 0 && !any(open & is_slow(only))) continue;
        GS_LOOP
        for (int k = 0; k < gauges; ++k) {
          Real reach = only < 0 || k == only ? LeapSize::CRITICAL_FIRINGS * stride(gauge(k)) : 0.;
          set_range(gauge(k), reach, reach);
        }
        Mask meets = open & doubts(w, y, now, now);
        if (only < 0)
          open = meets;
        else
          near[gauge(only)] = select(meets & is_slow(only), Real(1.), near[gauge(only)]);
      }
    }
  }

  GS_INLINE Mask is_critical(int j) const {
    Mask critical = false;
    for_moves(j, [&](int i, int) { critical = critical | (near[i] > 0.); });
    return critical;
  }

  // To be called before `may_reach`. A timed rate may yet move by the share `slack`.
  GS_INLINE void weigh(Array<Real> y, Array<Real> rates, double slack) {
    measure(y);
    GS_LOOP
    for (int i = 0; i < GAUGES; ++i) rise[i] = fall[i] = spread[i] = 0.;
    GS_LOOP
    for (int j = 0; j < REACTIONS; ++j) {
      for_moves(j, [&](int i, int change) {
        double by = change, play = j < TIMED ? abs(by) * slack : 0.;
        rise[i] = fma(rates[j], Real(play + by), rise[i]);
        fall[i] = fma(rates[j], Real(play - by), fall[i]);
        spread[i] = fma(rates[j], Real(by * by), spread[i]);
      });
    }
  }

  // Where steps outlast the fast reactions, reach(count) bounds each count's move far better.
  template <class... Reach>
  GS_INLINE Mask may_reach(const State& s, Array<Real> y, Real start, Real duration,
                           Reach... reach) {
    GS_LOOP
    for (int i = 0; i < GAUGES; ++i) {
      Real noise = fma(sqrt(spread[i] * duration), Real(DEVIATIONS), Real(FIRINGS * stride(i)));
      noise = select(spread[i] > 0., noise, 0.);
      Real down = floor(fma(max(fall[i], 0.), duration * DRIFT_MARGIN, noise));
      Real up = floor(fma(max(rise[i], 0.), duration * DRIFT_MARGIN, noise));
      if constexpr (sizeof...(reach)) {
        Real most = 0.;
        network.for_pairs(GAUGES_AT, i, [&](int k, int by) {
          most = fma(reach(k)..., Real(abs(double(by))), most);
        });
        down = min(most, down), up = min(most, up);
      }
      set_range(i, down, up);
    }
    Mask may = false;
    GS_LOOP
    for (int w = 0; w < WATCHED; ++w)
      may = may | doubts(w, y, s.before_stop(start), s.before_stop(start + duration));
    return may;
  }

  // A count, from 1, of a gauge that moves and is below `limit`. Otherwise 0.
  GS_INLINE Real count_below(double limit) const {
    Real found = 0.;
    GS_LOOP
    for (int i = 0; i < GAUGES; ++i) {
      Mask is_low = (spread[i] > 0.) & (level[i] < limit) & Mask(!network.tables[SIGNED_AT + i]);
      network.for_pairs(GAUGES_AT, i,
                        [&](int k, int) { found = select(is_low, Real(k + 1.), found); });
    }
    return found;
  }

  // Whether no gauge moves by more than about one firing.
  GS_INLINE Mask is_fine(Real duration) const {
    Mask fine = true;
    GS_LOOP
    for (int i = 0; i < GAUGES; ++i)
      fine = fine & (spread[i] * duration <= stride(i) * stride(i) * 0.5);
    return fine;
  }

 private:
  // visit(gauge, what a firing adds to it)
  template <class Visit>
  GS_INLINE void for_moves(int j, Visit visit) const {
    network.for_pairs(MOVES_AT, j, visit);
  }

  // The most that one firing changes a gauge.
  GS_INLINE double stride(int i) const { return network.tables[STRIDES_AT + i]; }

  GS_INLINE void measure(Array<Real> y) {
    GS_LOOP
    for (int i = 0; i < GAUGES; ++i) {
      Real sum = 0.;
      network.for_pairs(GAUGES_AT, i, [&](int k, int by) { sum = fma(y[k], Real(by), sum); });
      level[i] = sum;
    }
  }

  GS_INLINE void set_range(int i, Real down, Real up) {
    low[i] = max(level[i] - down, network.tables[SIGNED_AT + i] ? -infinity() : 0.);
    high[i] = level[i] + up;
  }

  // A condition or law is a row: its shape, the number of its gauges, those, and its operands.
  GS_INLINE Mask doubts(int w, Array<Real> y, Real start, Real end) const {
    int at = network.tables[WATCHES_AT + w];
    return may_cross(network.tables[at], network.tables, at + 2, y, level, low, high, start, end);
  }
};

}  // namespace gs
