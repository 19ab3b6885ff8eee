// The reaction rate equations, by the scheme that _methods/schemes.py has put into the tables.
#pragma once
#include "methods/flows/crossings.h"
#include "methods/flows/hidden.h"
#include "methods/flows/matrix.h"

namespace gs::flows {

struct Ode {
  enum { RTOL, ATOL, STEP };                                          // in Job::options
  enum { NODES, BY_TIME, END, ERROR, BENDS, A = 7, C = A + STAGES };  // the rows of the scheme
  static constexpr bool IMPLICIT = GAMMA > 0;
  // Of the whole run.
  static constexpr double FIRST_STEP = 0x1p-16, LONGEST_STEP = 1. / 16;
  static constexpr double MOST_REJECTIONS = 200, REVIEWED = 1 << 17;

  struct Work {
    Values y;
    Rates rates, by_time;
    Slopes slopes;
    Amounts sum, extra, drift;
    Matrix matrix;
    Path path;

    GS_INLINE void bind(Arena& arena) {
      bind_all(arena, y, rates, by_time, slopes, sum, extra, drift, path);
      if constexpr (IMPLICIT) matrix.bind(arena);
    }
  };

  Net net;
  Kept<Work> kept;
  Array<Real> stages;
  // What rounding took from each amount. Steps that close in on a jump can be too short to change
  // it.
  Array<Real> carry;
  Crossings crossings;
  HiddenPulses pulses;
  Real proposal;    // for the next step's length, or 0 at the start
  Real scale;       // the smallest amount that matters: 0 if unknown, and negative if a guess
  Real base;        // the first that was known
  Real rejections;  // in a row
  Real steps;       // since the last review of the progress
  Real reviewed;    // the time of that

  GS_INLINE void bind(const Batch& batch, Arena& arena) {
    net = {{batch.tables}};
    kept.bind(arena), crossings.bind(arena), pulses.bind(arena),
        stages = arena.take<Real>(STAGES * COUNTS), carry = arena.take<Real>(COUNTS);
  }
  GS_INLINE void start(State& s, Mask lanes) {
    auto clear = [&](auto&... all) { ((all = select(lanes, Real(0.), all)), ...); };
    clear(proposal, scale, rejections, steps);
    base = select(lanes, Real(infinity()), base), pulses.start(lanes), drop_carry(lanes);
    reviewed = select(lanes, s.now, reviewed);
    crossings.reread(net, s, lanes, true);
  }
  GS_INLINE void touch(State&, int) {}
  GS_INLINE void interrupt(State& s, Mask lanes, Real) {
    scale = select(lanes, Real(0.), scale), drop_carry(lanes);
    crossings.reread(net, s, lanes, false);
  }
  GS_INLINE static Scalar slack(const Job&) { return 0.5; }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(proposal), visit(scale), visit(rejections), visit(base), visit(steps), visit(reviewed);
    crossings.each(visit);
  }

  GS_INLINE Step advance(State& s, const Job& job, Mask active) {
    Mask there = active & !(s.left > 0.), lanes = active & !there;
    if (!any(lanes)) return Step(false, there, true);
    Work w;
    kept.lend(w);
    Path& path = w.path;
    copy_values(s, w.y);
    repeat<COUNTS>([&](int i) { path.first[i] = w.y[i]; });

    bool adapts = !job.options[STEP];
    Real wanted = select(proposal > 0., proposal, job.horizon * FIRST_STEP);
    if (!adapts) wanted = job.options[STEP];
    Mask lands = wanted * (adapts ? 1.05 : 1 + 1e-9) >= s.left;
    Real length = select(lands, s.left, wanted);
    Mask valid = take_stages(s, w, length), failed = lanes & !valid;
    lanes = lanes & valid;

    combine<true>(END, STAGES, path.change);
    Tolerance tolerance = tolerance_for(s, job, w, lanes, length);
    Real error = error_of(w, tolerance, adapts);
    if constexpr (HAS_PATH) {
      GS_UNROLL
      for (int n = 0; n < 3; ++n) combine(BENDS + n, STAGES, path.bends[n]);
    }
    if constexpr (PULSING)
      if (Mask open = lanes & (error <= 1.); adapts && any(open))
        error = select(hides_pulse(s, w, open, length, tolerance), Real(16.), error);
    Mask moves = lanes & (error <= 1.);
    scale = select(moves, abs(scale), scale);
    base = select(moves & (scale > 0.) & (base == infinity()), scale, base);
    propose(job, lanes, moves, length, wanted, error);
    s.fail(lanes & (rejections > (adapts ? MOST_REJECTIONS : 0.)), STALLED,
           adapts ? STUCK : UNSTABLE);

    Real share = 1.;
    if constexpr (CROSSINGS)
      if (any(moves)) share = crossings.find(net, s, moves, path, length, w.y, tolerance);
    net.for_moving([&](int i) {
      Real amount = CROSSINGS ? path.at(i, share) : path.first[i] + path.change[i];
      Real rest = select(share == 1., path.change[i] - (amount - path.first[i]), 0.);
      s.v[i] = select(moves, amount, path.first[i]), carry[i] = select(moves, rest, carry[i]);
    });
    if constexpr (CROSSINGS) crossings.follow(net, s, moves, time_at(s, length, share));
    s.spend(moves, length * share);
    review(s, job, moves);
    Step step(moves, there | failed | (moves & lands & (share == 1.)), !failed);
    step.toll = TOLL;
    return step;
  }

 private:
  GS_INLINE double weight(int row, int stage) const {
    int at = WEIGHTS_AT + 2 * (row * STAGES + stage);
    return of_words(net.tables[at], net.tables[at + 1]);
  }

  GS_INLINE void drop_carry(Mask lanes) {
    GS_LOOP
    for (int i = 0; i < COUNTS; ++i) carry[i] = select(lanes, Real(0.), carry[i]);
  }

  // A row's weighted sum of the first stages.
  template <bool CARRIES = false, class Sum>
  GS_INLINE void combine(int row, int count, Sum& sum) const {
    repeat<COUNTS>([&](int i) { sum[i] = CARRIES ? carry[i] : Real(0.); });
    GS_LOOP
    for (int stage = 0; stage < count; ++stage) {
      Real by = weight(row, stage);
      net.for_moving([&](int i) { sum[i] = fma(stages[stage * COUNTS + i], by, sum[i]); });
    }
  }

  // Returns where the rates at the start are finite.
  GS_INLINE Mask take_stages(const State& s, Work& w, Real length) {
    Mask valid = true;
    if constexpr (IMPLICIT) {
      net.find_slopes(w.y, s.now, w.slopes, w.by_time);
      if constexpr (READS_TIME) net.sum_up(w.by_time, w.drift);
      w.matrix.assemble(net, w.slopes), w.matrix.factorise(net, length * GAMMA);
    }
    GS_LOOP
    for (int stage = 0; stage < STAGES; ++stage) {
      combine<true>(A + stage, stage, w.sum);
      net.for_moving([&](int i) { w.y[i] = w.path.first[i] + w.sum[i]; });
      Mask finite = find_speeds(w, READS_TIME ? time_at(s, length, weight(NODES, stage)) : s.now);
      if (stage == 0) valid = finite;
      combine(C + stage, IMPLICIT || (HAS_PATH && stage == STAGES - 1) ? stage : 0, w.extra);
      Real ahead = length * weight(BY_TIME, stage);
      net.for_moving([&](int i) {
        Real speed = IMPLICIT && READS_TIME ? fma(w.drift[i], ahead, w.sum[i]) : w.sum[i];
        w.sum[i] = fma(speed, length, w.extra[i]) * (IMPLICIT ? GAMMA : 1);
      });
      if constexpr (IMPLICIT) w.matrix.solve(net, w.sum);
      net.for_moving([&](int i) { stages[stage * COUNTS + i] = w.sum[i]; });
    }
    return valid;
  }

  // Sets `sum`. A step may dip just below 0, where a law such as a root has no value.
  GS_INLINE Mask find_speeds(Work& w, Real time) const {
    GS_LOOP
    for (;;) {
      net.find_rates(w.y, time, w.rates), net.sum_up(w.rates, w.sum);
      Real zero = 0.;
      net.for_moving([&](int i) { zero = fma(w.sum[i], Real(0.), zero); });
      Mask wrong = zero != 0., dips = false;
      if (!GS_RARELY(any(wrong))) return true;
      net.for_moving([&](int i) {
        Mask below = wrong & (w.y[i] < 0.);
        w.y[i] = select(below, Real(0.), w.y[i]), dips = dips | below;
      });
      if (!any(dips)) return !wrong;
    }
  }

  // By default `atol` is rtol / 10^4 of the smallest amount at the start, or after the last event,
  // and low enough that no threshold is lost in the noise. If all start at 0, a step shows their
  // size.
  GS_INLINE Tolerance tolerance_for(const State& s, const Job& job, Work& w, Mask lanes,
                                    Real length) {
    if (job.options[ATOL]) return {job.options[ATOL], job.options[RTOL]};
    if (Mask fresh = lanes & (scale <= 0.); GS_RARELY(any(fresh))) {
      Mask is_empty = true;
      net.for_moving([&](int i) { is_empty = is_empty & (w.path.first[i] == 0.); });
      Real least = infinity(), most = 0., stretch = min(Real(job.horizon) / length, 1e100);
      net.for_moving([&](int i) {
        Real size = abs(select(is_empty, w.path.change[i] * stretch, w.path.first[i]));
        least = select(size > 0., min(size, least), least), most = max(size, most);
      });
      // What has all but decayed, or only begun to grow, is not what matters.
      Real found = max(least, most * select(is_empty | (base < infinity()), Real(1e-9), 1e-30));
      found = min(found, base), found = select(found < infinity(), found, 0.);
      scale = select(fresh, select(is_empty, -found, found), scale);
    }
    Real usual = abs(scale) * (job.options[RTOL] * 1e-4);
    Real absolute = min(max(lowest_level(s.v) * 1e-6, usual * 1e-20), usual);
    return {max(absolute, 1e-300), job.options[RTOL]};
  }

  // In tolerances, and infinite if the step is not finite.
  GS_INLINE Real error_of(Work& w, Tolerance tolerance, bool adapts) const {
    Real worst = 0., zero = 0.;
    combine(ERROR, adapts ? STAGES : 0, w.sum);
    net.for_moving([&](int i) {
      Real first = w.path.first[i], last = first + w.path.change[i], error = abs(w.sum[i]);
      if (HAS_PATH && adapts) error = max(abs(stages[(STAGES - 1) * COUNTS + i]), error);
      worst = max(error * rough_inverse(tolerance.of(max(abs(first), abs(last)))), worst);
      zero = fma(last + error, Real(0.), zero);
    });
    return select(zero == 0., worst, infinity());
  }

  GS_INLINE Mask hides_pulse(const State& s, Work& w, Mask lanes, Real length,
                             Tolerance tolerance) {
    Rates& allowed = w.rates;
    repeat<FLOWS>([&](int j) { allowed[j] = infinity(); });
    net.for_changes([&](int j, int i, double by) {
      allowed[j] = min(tolerance.of(w.path.first[i]) * (1 / abs(by)), allowed[j]);
    });
    return pulses.find(net, s, lanes, w.path, length, w.y, tolerance.absolute * Crossings::NOISE,
                       allowed);
  }

  // The error grows with the fifth power of the length.
  GS_INLINE void propose(const Job& job, Mask lanes, Mask moves, Real length, Real wanted,
                         Real error) {
    Real mantissa, exponent;
    split(min(max(error, 0x1p-14), 0x1p14), mantissa, exponent);
    Real octaves = (exponent + mantissa - 1.) * -0.2, whole = floor(octaves);
    Real factor = two_to(whole) * (octaves - whole + 1.) * 0.82;
    Real next = length * select(rejections > 0., min(factor, 1.), factor);
    // A step that a stop has cut short says little about longer ones.
    next = select(moves & (length < wanted * 0.25), max(next, wanted), next);
    proposal = select(lanes, min(max(next, 0x1p-1022), job.horizon * LONGEST_STEP), proposal);
    rejections = select(moves, Real(0.), select(lanes, rejections + 1., rejections));
  }

  // Ends a crawl at once that would take hours to reach `max_events`.
  GS_INLINE void review(State& s, const Job& job, Mask moves) {
    steps = select(moves, steps + 1., steps);
    if (Mask due = steps >= REVIEWED; GS_RARELY(any(due))) {
      Real reach = (s.now - reviewed) * (job.max_events / REVIEWED);
      s.fail(due & (reach < Real(job.horizon) - s.now), STALLED, CRAWLING);
      steps = select(due, Real(0.), steps), reviewed = select(due, s.now, reviewed);
    }
  }
};

}  // namespace gs::flows
