// A step of the stochastic trapezoidal rule, beside slow reactions that fire one at a time.
//
// A fast reaction fires h (a(start) + a(end)) / 2 times, plus noise. The end is found by two steps
// of Newton's method. For linear laws, this keeps every stationary variance at any h.
//
// Slow reactions are thinned as in HRSSA (Marchetti, Priami and Thanh, 2016): candidates come at
// bounds that hold wherever the step can take the amounts, and the first one ends the step.
#pragma once
#include "methods/flows/pace.h"
#include "methods/flows/partition.h"
#include "methods/flows/zero.h"
#include "methods/leaps/pulses.h"
#include "methods/leaps/thresholds.h"
#include "numerics/samplers.h"

namespace gs::flows {

enum Noise { SILENT, NORMAL, POISSON };

// Without PARTS every reaction is fast.
template <Noise NOISE, bool PARTS>
struct Trapezoid {
  enum { EPSILON, THRESHOLD };  // in Job::options
  static constexpr bool WHOLE = NOISE == POISSON;
  // A step takes about as long as this many exact ones.
  static constexpr double COST = (WHOLE ? 2 : 1) * (GS_UNROLLED ? (FLAT ? 20 : 40) : 4. * FLOWS) +
                                 (GS_UNROLLED ? 0 : FACTORING / 50.);
  static constexpr double DEVIATIONS = 6;  // of noise, that a step is taken to stay within
  // A law such as k (N - X) is 0 where noise has taken X up to this many molecules too far.
  static constexpr double OVERSHOOT = 4;

  struct Work {
    Values y, end;
    Rates rates, mean, firings, ceilings, spare;
    Slopes slopes;
    Amounts change, a, b, low, high;
    Matrix matrix;
    Outlook outlook;

    GS_INLINE void bind(Arena& arena) {
      bind_all(arena, y, end, rates, mean, firings, ceilings, spare, slopes);
      bind_all(arena, change, a, b, low, high, matrix, outlook);
    }
  };

  Net net;
  Kept<Work> kept;
  Pace pace;
  Partition<WHOLE> partition;
  LeapThresholds<2> thresholds;
  Array<Real> seen_y, seen_rates, seen_reach;  // copies, which `thresholds` can index
  Scarcity scarcity;

  GS_INLINE void bind(const Batch& batch, Arena& arena) {
    net = {{batch.tables}};
    kept.bind(arena), pace.bind(arena), thresholds.bind({net.tables}, arena);
    if constexpr (PARTS) partition.bind(arena);
    seen_y = arena.take<Real>(LOOKS ? VALUES : 0), seen_rates = arena.take<Real>(LOOKS ? FLOWS : 0);
    seen_reach = arena.take<Real>(WATCHED ? COUNTS : 0);
  }
  GS_INLINE void start(State& s, Mask lanes) {
    pace.forget(lanes), pace.origin = select(lanes, s.now, pace.origin);
    if constexpr (PARTS) partition.start(s.random, lanes);
    if constexpr (!PARTS) scarcity.start(lanes);
  }
  GS_INLINE void touch(State&, int) {}
  GS_INLINE void interrupt(State& s, Mask lanes, Real event) {
    pace.forget(lanes), pace.origin = select(lanes, s.now, pace.origin);
    if constexpr (PARTS) partition.note_event(lanes, event);
  }
  GS_INLINE static Scalar slack(const Job& job) { return job.options[EPSILON]; }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    pace.each(visit);
    if constexpr (!PARTS) scarcity.each(visit);
  }

  GS_INLINE Step advance(State& s, const Job& job, Mask active) {
    Mask able = true;
    Real replaced;
    return step(s, job, active, able, replaced);
  }

  // Lanes that are not `able`, or where steps cannot pay, only get whole counts and leave `able`.
  // A step stands for about `replaced` firings.
  GS_INLINE Step step(State& s, const Job& job, Mask active, Mask& able, Real& replaced) {
    Mask there = active & !(s.left > 0.), lanes = active & !there, rounded = false;
    replaced = COST;
    if (!any(lanes)) return Step(false, there, true);
    double epsilon = job.options[EPSILON];
    Work w;
    kept.lend(w);
    copy_values(s, w.y);
    Real total, slow;
    Mask valid = prepare(s, job, w, lanes, able, rounded, total, slow), failed = lanes & !valid;
    if (GS_RARELY(any(rounded))) keep_amounts(s, rounded, w.y);
    lanes = lanes & valid & able;
    if (!any(lanes)) return Step(rounded, there | failed, !failed);

    w.matrix.assemble(net, w.slopes);
    Real fastest = w.outlook.survey(net, w.y, w.rates, w.slopes, w.matrix, w.spare);
    Real length = pace.plan(net, s, lanes, w.y, fastest, total, epsilon);
    predict(s, w, length);
    Real excess = pace.template excess<NOISE != SILENT>(net, w.y, w.matrix, w.outlook, w.change,
                                                        length, epsilon, w.a, w.b);
    Real ceiling = 0.;
    if constexpr (PARTS || LOOKS)
      excess = select(surprises(s, w, lanes & (excess <= 1.), length, epsilon, slow, ceiling),
                      Real(2.), excess);
    Mask moves = lanes & (excess <= 1.);
    pace.learn(net, lanes, moves, length, excess, w.b);
    s.fail(lanes & !(pace.proposal > 1e-300), STALLED, STUCK);

    Mask meets = false;
    Real offset = 0.;
    if constexpr (PARTS) {
      Word word = s.random.next(moves);
      Real wait = exponential(word);
      meets = moves & (wait < length * ceiling), offset = below(ceiling, word);
      if (any(meets)) length = select(meets, wait / ceiling, length), predict(s, w, length);
    }
    if (any(moves)) moves = flow(s, w, moves, length);
    if (PARTS && any(meets & moves))
      fire_slow(w, meets & moves, offset, s.before_stop(s.now + length));
    net.for_moving(
        [&](int i) { s.fail(moves & (w.end[i] >= COUNT_LIMIT) & (w.end[i] > w.y[i]), OVERFLOW); });
    if constexpr (!PARTS) scarcity.note(net, moves, w.y, w.end, w.outlook.spread, w.slopes, length);
    keep_amounts(s, moves, w.end);
    Mask lands = moves & (length == s.left);
    s.spend(moves, length);
    replaced = select(lanes, select(moves, total * length, 0.), replaced);
    Step step(moves | rounded, there | failed | lands, !failed);
    step.toll = TOLL;
    return step;
  }

 private:
  static constexpr bool LOOKS = WATCHED || TIMED;

  GS_INLINE Mask is_fast(int j) const { return PARTS ? partition.is_fast(j) : Mask(true); }

  // Leaves the rates and slopes of the fast reactions, and returns where all are valid.
  GS_INLINE Mask prepare(State& s, const Job& job, Work& w, Mask lanes, Mask& able, Mask& rounded,
                         Real& total, Real& slow) {
    Mask valid;
    GS_LOOP
    for (Mask open = lanes;;) {
      valid = find_propensities(s, w);
      if constexpr (LOOKS) show(w);
      if constexpr (PARTS) {
        if constexpr (WATCHED) thresholds.find_near(seen_y, s.now, seen_rates, 1 / COST, lanes);
        auto is_critical = [&](int j) {
          Mask critical = WATCHED ? thresholds.is_critical(j) : Mask(false);
          if (j < TIMED)
            critical = critical | is_pulsed(net.tables, s, seen_y, j, job.options[EPSILON]);
          return critical;
        };
        pace.renew(partition.choose(net, open, able, w.y, w.rates, job.options[THRESHOLD],
                                    job.horizon, w.spare, is_critical));
      }
      total = slow = 0.;
      repeat<FLOWS>([&](int j) {
        slow = slow + select(is_fast(j), Real(0.), w.rates[j]);
        total = total + (w.rates[j] = select(is_fast(j), w.rates[j], 0.));
      });
      valid = valid & is_propensity(total + slow);
      if constexpr (!PARTS) break;
      Mask futile = open & able & !(total > slow * COST);
      able = able & !futile;
      if (GS_RARELY(any(futile)))
        repeat<FLOWS>(
            [&](int j) { partition.fast[j] = select(futile, Real(0.), partition.fast[j]); });
      open = partition.round_off(net, s.random, open & valid, w.y, w.firings, w.a);
      rounded = rounded | open, open = open & able;
      if (!GS_RARELY(any(open))) break;
    }
    if constexpr (PARTS)
      net.for_slopes([&](int n, int j, int) { w.slopes[n] = select(is_fast(j), w.slopes[n], 0.); });
    return valid;
  }

  GS_INLINE Mask find_propensities(const State& s, Work& w) const {
    net.find_rates(w.y, s.now, w.rates), net.find_slopes(w.y, s.now, w.slopes, w.spare);
    Mask valid = true;
    repeat<FLOWS>([&](int j) { valid = valid & is_propensity(w.rates[j]); });
    if (GS_RARELY(any(!valid))) {
      repeat<FLOWS>([&](int j) { w.spare[j] = w.rates[j]; });
      net.for_slopes([&](int n, int j, int i) {
        Mask overshot = (w.rates[j] < 0.) & (floor(w.y[i]) != w.y[i]);
        w.spare[j] = fma(abs(w.slopes[n]), select(overshot, Real(OVERSHOOT), 0.), w.spare[j]);
        w.slopes[n] = select(w.rates[j] < 0., Real(0.), w.slopes[n]);
      });
      valid = true;
      repeat<FLOWS>([&](int j) {
        valid = valid & is_propensity(w.spare[j]), w.rates[j] = max(w.rates[j], 0.);
      });
    }
    repeat<TIMED>([&](int j) { valid = valid & is_propensity(w.y[FIRST_HELD + j]); });
    return valid;
  }

  GS_INLINE void show(const Work& w) {
    repeat<VALUES>([&](int i) { seen_y[i] = w.y[i]; });
    repeat<FLOWS>([&](int j) { seen_rates[j] = w.rates[j]; });
  }

  // The step without noise: its `change`, and the `mean` firings at the first amounts.
  GS_INLINE void predict(const State& s, Work& w, Real length) const {
    repeat<FLOWS>([&](int j) { w.mean[j] = w.rates[j] * length; });
    repeat<TIMED>([&](int j) {
      Real later = max(value_of(j, net.tables, w.y, s.before_stop(s.now + length)), 0.);
      w.mean[j] = select(is_fast(j), (w.rates[j] + later) * 0.5 * length, 0.);
    });
    w.matrix.factorise(net, length * 0.5);
    net.sum_up(w.mean, w.change), w.matrix.solve(net, w.change);
  }

  // Bounds the slow reactions over the step. Returns where their bounds are wasteful, or the step
  // may meet a threshold or a pulse.
  GS_INLINE Mask surprises(State& s, Work& w, Mask lanes, Real length, double epsilon, Real slow,
                           Real& ceiling) {
    Mask may = false;
    net.for_moving([&](int i) {
      Real reach =
          fma(rough_root(w.outlook.variance[i]), Real(DEVIATIONS), abs(w.change[i]) * 1.25);
      reach = select(w.outlook.spread[i] > 0., reach + (WHOLE ? 5. : 0.), 0.);
      w.low[i] = max(w.y[i] - reach, 0.), w.high[i] = w.y[i] + reach;
      if constexpr (WATCHED) seen_reach[i] = reach;
    });
    if constexpr (PARTS) {
      Real end = s.before_stop(s.now + length);
      repeat<FLOWS>([&](int j) {
        Real least, most = 0.;
        if (FLAT || any(lanes & !is_fast(j)))
          bound(j, net.tables, w.y, w.low, w.high, s.now, end, least, most);
        w.ceilings[j] = select(is_fast(j) | (most < 0.), Real(0.), most);
        ceiling = ceiling + w.ceilings[j];
      });
      may = !((ceiling - slow * 2.) * length <= 1.);
    }
    if constexpr (LOOKS) {
      if (!any(lanes)) return false;
      repeat<FLOWS>([&](int j) { seen_rates[j] = w.rates[j]; });
      may = may | hides_pulse(net.tables, s, seen_y, seen_rates, length, epsilon);
      if constexpr (WATCHED) {
        thresholds.weigh(seen_y, seen_rates, 0.);
        Mask reaches =
            thresholds.may_reach(s, seen_y, s.now, length, [&](int i) { return seen_reach[i]; });
        may = may | (PARTS ? reaches : reaches & !thresholds.is_fine(length));
      }
    }
    return may & lanes;
  }

  // Sets `end`, and returns the lanes that got there.
  GS_INLINE Mask flow(State& s, Work& w, Mask lanes, Real length) {
    Real half = length * 0.5;
    net.respond(w.slopes, w.change, half, w.mean);
    draw_noise(s.random, w, lanes);
    repeat<VALUES>([&](int i) { w.end[i] = w.y[i]; });
    if constexpr (NOISE != SILENT) {
      net.sum_up(w.firings, w.a), w.matrix.solve(net, w.a);
      pace.note_noise(net, lanes, length, w.a);
    }
    net.for_moving([&](int i) {
      w.end[i] = max(w.y[i] + (NOISE == SILENT ? w.change[i] : w.change[i] + w.a[i]), 0.);
    });
    net.find_rates(w.end, TIMED ? s.before_stop(s.now + length) : s.now, w.spare);
    repeat<FLOWS>([&](int j) {  // the next step reports a law that has gone wrong
      Real rate = select(is_fast(j) & is_propensity(w.spare[j]), w.spare[j], 0.);
      w.firings[j] = fma(w.rates[j] + rate, half, w.firings[j]);
    });
    net.sum_up(w.firings, w.a);
    net.for_moving([&](int i) { w.a[i] = w.a[i] - (w.end[i] - w.y[i]); });
    w.matrix.solve(net, w.a), net.respond(w.slopes, w.a, half, w.firings);
    if constexpr (PARTS)
      repeat<FLOWS>([&](int j) { w.spare[j] = partition.fraction_after(j, w.firings[j]); });
    net.sum_up(w.firings, w.a);
    Mask overdrawn = false;
    net.for_moving(
        [&](int i) { w.end[i] = w.y[i] + w.a[i], overdrawn = overdrawn | !(w.end[i] >= 0.); });
    if constexpr (PARTS) {  // it takes noise beyond DEVIATIONS, so trying again adds no bias to see
      pace.proposal = select(lanes & overdrawn, length * 0.25, pace.proposal);
      lanes = lanes & !overdrawn;
      repeat<FLOWS>(
          [&](int j) { partition.fraction[j] = select(lanes, w.spare[j], partition.fraction[j]); });
    } else if (any(lanes & overdrawn)) {
      stop_at_zero(net, lanes & overdrawn, w.y, w.firings, w.end, w.a, w.b, w.spare);
    }
    return lanes;
  }

  // Into `firings`, with a mean of 0.
  GS_INLINE void draw_noise(Random& random, Work& w, Mask lanes) {
    auto mean = [&](int j) { return select(is_fast(j), max(w.mean[j], 0.), 0.); };
    if constexpr (NOISE == SILENT) {
      repeat<FLOWS>([&](int j) { w.firings[j] = 0.; });
    } else if constexpr (NOISE == NORMAL) {
      repeat<(FLOWS + 1) / 2>([&](int pair) {
        int j = 2 * pair, k = j + 1 < FLOWS ? j + 1 : j;
        Mask draws = lanes & (is_fast(j) | is_fast(k));
        w.firings[j] = w.firings[k] = 0.;
        if (PARTS && !any(draws)) return;
        Normals normals(random.next(draws));
        w.firings[j] = normals.first(mean(j));
        if (k != j) w.firings[k] = normals.second(mean(k));
      });
    } else {  // the sampler is too long to repeat
      Array<Real> counts = partition.draws;
      repeat<FLOWS>([&](int j) { counts[j] = mean(j); });
      GS_LOOP
      for (int j = 0; j < FLOWS; ++j) {
        Mask draws = lanes & (counts[j] > 0.);
        counts[j] = any(draws) ? select(draws, poisson(random, draws, counts[j]) - counts[j], 0.)
                               : Real(0.);
      }
      repeat<FLOWS>([&](int j) { w.firings[j] = counts[j]; });
    }
  }

  GS_INLINE void fire_slow(Work& w, Mask lanes, Real offset, Real time) const {
    repeat<FLOWS>([&](int j) {
      Mask hit = lanes & (offset >= 0.) & (offset < w.ceilings[j]);
      if (FLAT || any(hit)) hit = hit & (offset < value_of(j, net.tables, w.end, time));
      w.firings[j] = select(hit, Real(1.), 0.), offset = offset - w.ceilings[j];
    });
    net.for_changes([&](int j, int i, double by) {
      w.end[i] = max(fma(w.firings[j], Real(by), w.end[i]), 0.);
    });
  }
};

}  // namespace gs::flows
