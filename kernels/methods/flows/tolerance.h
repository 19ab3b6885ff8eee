// The error that a step of the ODE may make, where no `atol` is given.
#pragma once
#include "methods/flows/path.h"

namespace gs::flows {

// It is rtol / 10^4 of the smallest amount at the start, or after the last event, and low enough
// that no threshold is lost in the noise. If all amounts start at 0, a step shows their size.
struct DefaultTolerance {
  // A seed is a species that can multiply, and so matters this far below the others.
  static constexpr double SEED = 1e-30;
  static constexpr double ROUNDING = 0x1p-44;  // of the rates, after the stages have magnified it

  Real scale;   // the smallest amount that matters: 0 if unknown, and negative if a guess
  Real base;    // the first that was known
  Mask spares;  // its seeds. It stops if that makes the run crawl
  Real least;   // the share of the largest amount below which the scale does not stay

  GS_INLINE void start(Mask lanes) {
    forget(lanes), base = select(lanes, Real(infinity()), base);
    least = select(lanes, Real(1e-30), least), spares = spares | lanes;
  }
  GS_INLINE void forget(Mask lanes) { scale = select(lanes, Real(0.), scale); }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(scale), visit(base), visit(least), visit(spares);
  }

  // `stretch` is how many such steps the run would take.
  GS_INLINE Real absolute(Net net, const State& s, Mask lanes, const Path& path, Real stretch,
                          double rtol) {
    Real largest = 0.;
    net.for_moving([&](int i) { largest = max(abs(path.first[i]), largest); });
    if (Mask fresh = lanes & (scale <= 0.); GS_RARELY(any(fresh))) {
      Mask is_empty = largest == 0.;
      Real smallest = infinity(), most = 0.;
      net.for_moving([&](int i) {
        Real size = abs(select(is_empty, path.change[i] * min(stretch, 1e100), path.first[i]));
        smallest = select(size > 0., min(size, smallest), smallest), most = max(size, most);
      });
      // What has all but decayed, or only begun to grow, is not what matters.
      Real found = max(smallest, most * select(is_empty | (base < infinity()), Real(1e-9), 0.));
      found = min(found, base), found = select(found < infinity(), found, 0.);
      scale = select(fresh, select(is_empty, -found, found), scale);
      least = select(fresh & is_empty, Real(1e-12), least);
    }
    Real usual = max(abs(scale), largest * least) * (rtol * 1e-4);
    return max(min(max(lowest_level(s.v) * 1e-6, usual * 1e-20), usual), 1e-300);
  }

  GS_INLINE void confirm(Mask moves) {
    scale = select(moves, abs(scale), scale);
    base = select(moves & (scale > 0.) & (base == infinity()), scale, base);
  }

  // Lowers each seed's `floor`, though not below what rounding does to the rates that change it. A
  // step too short to move the time is closing in on a jump, which no seed's tolerance could pass.
  GS_INLINE void spare_seeds(Net net, const State& s, const Path& path, const Slopes& slopes,
                             Real length, Rates& sizes, Amounts& noise, Amounts& floor) {
    repeat<FLOWS>([&](int j) { sizes[j] = 0.; });
    net.for_slopes(
        [&](int n, int j, int i) { sizes[j] = sizes[j] + abs(slopes[n] * path.first[i]); });
    repeat<COUNTS>([&](int i) { noise[i] = 0.; });
    net.for_changes(
        [&](int j, int i, double by) { noise[i] = fma(sizes[j], Real(abs(by)), noise[i]); });
    Real share = select(spares & (length > s.now * 0x1p-50), Real(SEED), 1.);
    repeat<SEEDS>([&](int n) {
      int i = net[SEEDS_FROM + n];
      floor[i] = min(max(noise[i] * length * ROUNDING, max(floor[i] * share, 1e-300)), floor[i]);
    });
  }
};

}  // namespace gs::flows
