// Poisson and binomial variates in lane form, exact for means from 0 to 2^52. Double only.
#pragma once
#include "random.h"

namespace gs {

// Below this mean a sampler inverts the distribution; from it on, it uses transformed rejection.
constexpr double REJECTION_FROM = 10;

// log(k!) less Stirling's approximation to it, for whole k from 1 up.
GS_INLINE Real stirling_error(Real k) {
  Real inverse = Real(1.) / k;
  Real error = inverse * polynomial(inverse * inverse, 1. / 12, -1. / 360, 1. / 1260, -1. / 1680,
                                    1. / 1188, -691. / 360360);
  if (any(k < 8.)) {
    const double small[] = {0.08106146679532726,  0.0413406959554093,   0.02767792568499834,
                            0.020790672103765093, 0.016644691189821193, 0.013876128823070748,
                            0.01189670994589177};
    GS_UNROLL
    for (int i = 0; i < 7; ++i) error = select(k == i + 1., Real(small[i]), error);
  }
  return error;
}

// The log of the Poisson mass at k = mean + excess, in the saddle-point form of Loader (2000).
// The plain k log(mean) - mean - log(k!) cancels, and has no digit left at a mean of 10^15.
GS_OUTLINE Real log_poisson(Real k, Real mean, Real excess) {
  Real s = excess / (k + mean), z = s * s;
  Real deviance = fma(excess, s, (k + k) * s * z * fma(z, atanh_series(z), Real(1. / 3)));
  Mask far = abs(s) > 0.17;
  if (any(far)) deviance = select(far, fma(k, log(k / mean), -excess), deviance);
  return select(k == 0., -mean, log(k * (4 * HALF_PI)) * -0.5 - stirling_error(k) - deviance);
}

// Sequential search from 0. ratio(k) is the mass at k over the mass at k - 1.
template <class Ratio>
GS_INLINE Real invert(Random& random, Mask lanes, Real mass, Ratio ratio) {
  Real rest = uniform(random.next(lanes)), result = 0.;
  for (double k = 1; any(lanes = lanes & (rest > mass)); ++k) {
    rest = rest - mass;
    mass = mass * ratio(k);
    lanes = lanes & (mass > 0x1p-70);  // rounding may leave a rest that no mass covers
    result = select(lanes, Real(k), result);
  }
  return result;
}

// The hat of Hörmann's (1993) transformed rejection, in his symbols.
struct Hat {
  Real a, b, centre, height, squeeze;
};

// log_mass(k) is the log of the mass at k, on the scale of the hat's height.
template <class LogMass>
GS_INLINE Real reject(Random& random, Mask lanes, Hat hat, Real mean, Real most, LogMass log_mass) {
  Real whole = floor(mean), fraction = mean - whole + hat.centre, result = 0.;
  while (any(lanes)) {
    Real u = uniform(random.next(lanes)) - 0.5, v = uniform(random.next(lanes));
    Real edge = Real(0.5) - abs(u), steep = hat.a / edge;
    Real k = whole + floor(fma(steep + steep + hat.b, u, fraction));
    Mask inside = lanes & (k >= 0.) & (k <= most);
    Mask accepted = inside & (edge >= 0.07) & (v <= hat.squeeze), unsure = inside & !accepted;
    if (any(unsure)) {
      Real level = log(v * hat.height / (steep / edge + hat.b));
      accepted = accepted | (unsure & (level <= log_mass(select(unsure, k, whole))));
    }
    result = select(accepted, k, result);
    lanes = lanes & !accepted;
  }
  return result;
}

GS_INLINE Real poisson_inversion(Random& random, Mask lanes, Real mean) {
  return invert(random, lanes, exp(-mean), [&](double k) { return mean * (1 / k); });
}

// Algorithm PTRS.
GS_INLINE Real poisson_hormann(Random& random, Mask lanes, Real mean) {
  Real b = fma(sqrt(mean), Real(2.53), Real(0.931));
  Hat hat = {fma(b, Real(0.02483), Real(-0.059)), b, 0.43, Real(1.1328) / (b - 3.4) + 1.1239,
             Real(0.9277) - Real(3.6224) / (b - 2.)};
  return reject(random, lanes, hat, mean, infinity(),
                [&](Real k) { return log_poisson(k, mean, k - mean); });
}

// 0 outside the given lanes.
GS_INLINE Real poisson(Random& random, Mask lanes, Real mean) {
  Mask large = lanes & (mean >= REJECTION_FROM), small = lanes & (mean > 0.) & !large;
  Real result = 0.;
  if (any(small)) result = poisson_inversion(random, small, select(small, mean, 0.));
  if (any(large)) result = result + poisson_hormann(random, large, select(large, mean, 100.));
  return result;
}

GS_INLINE Real binomial_inversion(Random& random, Mask lanes, Real n, Real p) {
  Real odds = p / (Real(1.) - p);
  return invert(random, lanes, exp(n * log1p(-p)),
                [&](double k) { return (n - (k - 1)) * odds * (1 / k); });
}

// Algorithm BTRS. Up to a constant, a binomial mass is the product of two Poisson masses.
GS_INLINE Real binomial_hormann(Random& random, Mask lanes, Real n, Real p) {
  Real mean = n * p, deviation = sqrt(mean * (Real(1.) - p));
  Real b = fma(deviation, Real(2.53), Real(1.15));
  Hat hat = {fma(b, Real(0.0248), fma(p, Real(0.01), Real(-0.0873))), b, 0.5,
             (Real(5.1) / b + 2.83) * deviation, Real(0.92) - Real(4.2) / b};
  auto log_mass = [&](Real k) {
    return log_poisson(k, mean, k - mean) + log_poisson(n - k, n - mean, mean - k);
  };
  Real peak = log_mass(floor(mean + p));
  return reject(random, lanes, hat, mean, n, [&](Real k) { return log_mass(k) - peak; });
}

// 0 outside the given lanes.
GS_INLINE Real binomial(Random& random, Mask lanes, Real n, Real p) {
  Mask mirrored = lanes & (p > 0.5);
  p = select(mirrored, Real(1.) - p, p);
  Mask large = lanes & (n * p >= REJECTION_FROM), small = lanes & (n * p > 0.) & !large;
  Real result = 0.;
  if (any(small)) result = binomial_inversion(random, small, select(small, n, 0.), p);
  if (any(large))
    result =
        result + binomial_hormann(random, large, select(large, n, 200.), select(large, p, 0.5));
  return select(mirrored, n - result, result);
}

}  // namespace gs
