// The noise in the firings of the fast reactions.
#pragma once
#include "methods/flows/flows.h"
#include "numerics/samplers.h"

namespace gs::flows {

enum Noise { SILENT, NORMAL, POISSON };

template <Noise KIND>
struct NoiseSource {
  Array<Real> counts;  // the Poisson sampler is too long to unroll a loop over it

  GS_INLINE void bind(Arena& arena) { counts = arena.take<Real>(KIND == POISSON ? FLOWS : 0); }

  // Sets `noise`, which has a mean of 0 and the variance `means`.
  template <class IsFast>
  GS_INLINE void draw(Random& random, Mask lanes, const Rates& means, Rates& noise,
                      IsFast is_fast) {
    auto mean = [&](int j) { return select(is_fast(j), max(means[j], 0.), 0.); };
    if constexpr (KIND == SILENT) {
      repeat<FLOWS>([&](int j) { noise[j] = 0.; });
    } else if constexpr (KIND == NORMAL) {
      repeat<(FLOWS + 1) / 2>([&](int pair) {
        int j = 2 * pair, k = j + 1 < FLOWS ? j + 1 : j;
        Mask draws = lanes & (is_fast(j) | is_fast(k));
        noise[j] = noise[k] = 0.;
        if (!any(draws)) return;
        Normals normals(random.next(draws));
        noise[j] = normals.first(mean(j));
        if (k != j) noise[k] = normals.second(mean(k));
      });
    } else {
      repeat<FLOWS>([&](int j) { counts[j] = select(lanes, mean(j), 0.); });
      GS_LOOP
      for (int j = 0; j < FLOWS; ++j)
        if (Mask draws = counts[j] > 0.; any(draws))
          counts[j] = poisson(random, draws, counts[j]) - counts[j];
      repeat<FLOWS>([&](int j) { noise[j] = counts[j]; });
    }
  }
};

}  // namespace gs::flows
