// The loop that every method runs in.
//
// It is flat: no lane waits for another at an output, and a lane that finishes takes the next row.
// It stops after a budget of steps or at a deadline, with all its state in scratch memory, and a
// later launch resumes.
#pragma once
#include "generated/method.h"
#include "driver/stride.h"
#include "driver/rarity.h"
#include "driver/record.h"

namespace gs {

template <class Method, class = void>
constexpr bool STRIDES = false;
template <class Method>
constexpr bool STRIDES<Method, decltype(void(Method::STRIDES))> = Method::STRIDES;

template <class Method>
struct Driver {
  const Batch& batch;
  Cursors& cursors;
  State s;
  Method method;
  Clock clock;
  Events events;
  Rarity rarity;
  Mask busy;           // has a row
  Mask live;           // has outputs to go
  Mask held;           // has met the stop condition
  Index recent;        // events since the last service
  Lanes<i64> earlier;  // events before it
  Real pace;           // the time that its last stride took
  int single_steps;    // to take before the next stride. It affects speed alone
  bool drained;        // no rows are left to take
  i64 fired;           // the events of the rows that this launch has finished
  u32 finished;        // those rows

  // Limits are checked between bursts of steps. Near a limit, a burst is one step.
  static constexpr int BURST = 1024;
  static constexpr bool BLIND = STRIDES<Method> && FREE && !STOPS;

  GS_INLINE void bind(Arena& arena) {
#if !GS_UNROLLED
    s.v = arena.take<Real>(VALUES);
#endif
    method.bind(batch, arena);
  }

  template <class Visit>
  GS_INLINE void each(Visit visit) {
    s.each(visit), method.each(visit), clock.each(visit), events.each(visit), rarity.each(visit);
    visit(cursors), visit(busy), visit(earlier), visit(drained);
    if constexpr (STOPS) visit(held);
  }

  GS_INLINE void run(Deadline deadline) {
    live = busy;
    s.budget = batch.job.budget;
    // One loop, not two nested ones: on the GPU, threads then meet again after every step.
    for (;;) {
      if (GS_RARELY(s.countdown == 0)) {
        // However late it is, a launch takes one step.
        if (s.budget < batch.job.budget && deadline.has_passed()) s.budget = 0;
        if (!service()) break;
      }
      if constexpr (BLIND)
        stride_blindly();
      else
        step();
      // A burst of table-driven steps can take seconds.
      if (!GS_UNROLLED && GS_RARELY(deadline.has_passed())) s.ask_for_service();
    }
    sign_off();
  }

 protected:
  GS_INLINE void sign_off() {
    if (finished) fetch_add(batch.control + FINISHED, finished);
    if (fired) fetch_add(batch.control + EVENTS_FIRED, fired);
  }

  GS_INLINE void stride_blindly() {
#if GS_VECTOR_BYTES && GS_UNROLLED
    BlindStride notes;
    int steps = min(s.countdown, +Notes::STEPS);
    s.countdown -= steps;
    live = notes.take(batch, cursors, s, method, pace, live, steps);
    recent = select(live, recent + steps, recent);
    if (notes.ended) fired += notes.fired, s.ask_for_service();
#endif
  }

  GS_INLINE void step() {
    const Job& job = batch.job;
    // A thread of its own never steps while idle.
    Mask running = WIDTH == 1 ? Mask(true) : live, active = STOPS ? running & !held : running;
    --s.countdown;
    Mask planned = clock.plan(s, method, {batch.tables}, active, method.slack(job),
                              batch.times[job.outputs - 1]);
    bool strides = STRIDES<Method> && single_steps <= 0 && s.countdown >= WordsAhead::STEPS;
    Step step = strides ? stride_watched(active) : step_once(active, planned);
    if constexpr (CLOCKED || FREE) {
      s.fail(step.reached & !step.valid, BAD_PROPENSITY);
      step.reached = step.reached & step.valid;
      react(step, active & live & (s.fault == Scalar(0)));
    } else if (GS_RARELY(any(step.reached & !step.valid))) {
      return s.fail(step.reached & !step.valid, BAD_PROPENSITY);
    }
    if constexpr (!FREE || STOPS) {
      if (Mask there = STOPS ? step.reached | (held & live) : step.reached; any(there))
        arrive(there);
    }
    if (step.toll) s.ask_for_service(), s.budget -= step.toll;
  }

  GS_INLINE Step step_once(Mask active, Mask planned) {
    if constexpr (STRIDES<Method>) --single_steps;
    Step step = advance(active);
    clock.review(step, active, planned);
    recent = select(step.fired, recent + 1, recent);
    return step;
  }

  // Only firings that call for a reaction count as fired.
  GS_INLINE Step stride_watched(Mask active) {
#if GS_VECTOR_BYTES && GS_UNROLLED
    if constexpr (STRIDES<Method>) {
      WatchedStride stride;
      stride.take(batch, cursors, s, method, clock, events, pace, active);
      s.countdown -= Notes::STEPS - 1, recent = recent + stride.firings;
      // Where lanes stand still for most of a stride, single steps are quicker.
      bool idles = any(stride.halted | stride.alerted) &&
                   2 * sum(lengthen(stride.taken)) < Notes::STEPS * count(active);
      single_steps = idles ? 8 * Notes::STEPS : any(stride.halted);
      return Step(stride.alerted, false, true);
    }
#endif
    return Step(false, false, true);
  }

  GS_INLINE Step advance(Mask active) {
    if constexpr (PASSES)
      return method.advance(s, batch.job, active, [&](Mask lanes) { return pass(lanes); });
    else
      return method.advance(s, batch.job, active);
  }

  // The time has moved on, and the state is still that of the outputs on the way.
  GS_INLINE Mask pass(Mask lanes) {
    Mask due = lanes & (s.now >= joined(cursors.warning));
    if (GS_UNROLLED ? any(due) : GS_RARELY(any(due))) {
      record_up_to(due, [&](int i) {
        Moment moment = {lane(s.now, i), lane(s.carry, i), lane(s.stop, i)};
        return moment.next_output(batch, cursors.output[i]);
      });
      return lanes & live;
    }
    return lanes;
  }

  // Whatever follows from a new state or time.
  GS_INLINE void react(const Step& step, Mask active) {
    if constexpr (CLOCKED) s.now = select(step.reached, s.stop, s.now);
    if constexpr (LOGS) log_firings(batch, cursors, s, step.fired, step.reaction);
    Mask changed = false;
    if constexpr (CLOCKED) {
      if constexpr (EVENTS) changed = events.settle(s, method, step, active);
      if constexpr (LOGS) log_firings(batch, cursors, s, changed, -1);
      // A count may now be next to its limit.
      if (GS_RARELY(any(changed))) s.ask_for_service(), clock.upset(changed);
      // Events, and stops that are no outputs, count too: any of them can go on without end.
      if constexpr (EVENTS || Clock::WINDOWED) {
        Mask counted = changed | (step.reached & !step.fired & (s.now < clock.goal));
        recent = select(counted & !step.fired, recent + 1, recent);
      }
    }
    if (Suspects suspects(step, step.reached | changed);
        STOPS && suspects.any_of(EVENTS, EVENTS + 1))
      hold(active & suspects.lanes(EVENTS));
  }

  GS_INLINE void hold(Mask lanes) {
    Mask stops = lanes & trigger(EVENTS, s.v, s.now);
    for_lanes(stops,
              [&](int i) { batch.tail(STOP_TIME, cursors.row[i]) = time_of(batch.job, s, i); });
    held = held | stops;
  }

  // For lanes that are at their stop, after its events, and for those that are held to the end.
  GS_INLINE void arrive(Mask lanes) {
    Mask due = CLOCKED ? lanes & (s.now >= joined(cursors.warning)) : lanes;
    if constexpr (STOPS) due = due | (lanes & held);
    if (any(due)) {
      record_up_to(due, [&](int i) {
        if (STOPS && lanes_of(held) >> i & 1) return int(batch.job.outputs);
        if constexpr (!PASSES) return cursors.output[i] + 1;
        Scalar after = lane(next_up(s.now), i);
        return Moment{after, 0, after}.next_output(batch, cursors.output[i]);
      });
    }
    if constexpr (CLOCKED) {
      if constexpr (!PASSES) clock.goal = joined(cursors.warning);
      clock.renew(s, lanes & live);
    } else if constexpr (!FREE) {
      s.set_left(lanes, joined(cursors.warning));
    }
  }

  // next(lane) is the first output that the lane's state does not hold for.
  template <class Next>
  GS_INLINE void record_up_to(Mask lanes, Next next) {
    u64 ended = 0;
    for_sights(batch, cursors, s, lanes, [&](int i, const Sight& sight) {
      int last = next(i);
      record(batch, cursors, i, sight, last);
      ended |= u64(last == int(batch.job.outputs)) << i;
    });
    if (GS_RARELY(ended)) {
      live = live & !mask_of(ended);
      s.ask_for_service();
    }
  }

  // Checks the limits, and gives idle lanes new rows. Returns whether to go on.
  GS_INLINE bool service() {
    const Job& job = batch.job;
    earlier = earlier + lengthen(recent);
    recent = 0;
    // A blind stride leaves any state in the lanes that it ended. They were checked before it.
    s.fail((BLIND ? live : busy) & (largest_growing(s.v) >= COUNT_LIMIT), OVERFLOW);
    s.fail(busy & (earlier >= job.max_events), TOO_MANY_EVENTS);
    if (GS_RARELY(any(s.fault != Scalar(0)))) return report(), false;

    Mask idle = !live, ended = busy & idle;
    rarity.service(batch, s, busy, ended, finished);
    finished += count(ended), fired += sum(select(ended, earlier, 0));
    if constexpr (RESUMES) for_lanes(ended, [&](int i) { hand_over(i); });
    if (!drained && any(idle)) start(idle);
    rarity.look(batch, s, live & idle);
    busy = live;
    if (!any(live) || s.budget <= 0) return false;

    constexpr Scalar MARGIN = Scalar(BURST) * LARGEST_CHANGE;
    Mask near = (earlier > job.max_events - BURST) | (largest_growing(s.v) >= COUNT_LIMIT - MARGIN);
    s.countdown = any(live & near) ? 1 : s.budget < BURST ? s.budget : BURST;
    s.budget -= s.countdown;
    return true;
  }

  // Gives rows to the idle lanes, as long as there are any. Returns the lanes that got one.
  GS_INLINE Mask deal(Mask idle) {
    const Job& job = batch.job;
    i64 row = fetch_add(batch.control + NEXT_ROW, count(idle));
    u64 words[4][WIDTH], dealt = 0;
    for_lanes(idle, [&](int i) {
      if (GS_RARELY(drained = row >= job.rows)) return;
      u32 point = job.points > 1 ? u32(row) / u32(job.trajectories) : 0;
      Seed seed(job.seed, job.common ? 0 : job.first_point + point,
                job.first + (u32(row) - point * u32(job.trajectories)));
      GS_UNROLL
      for (int k = 0; k < 4; ++k) words[k][i] = seed.words[k];
      cursors.row[i] = row++, cursors.point[i] = point,
      cursors.origin[i] = Span::origin(job, point);
      cursors.move(batch, i, 0);
      dealt |= 1ull << i;
    });
    Mask lanes = GS_RARELY(drained) ? mask_of(dealt) : idle;
    s.random.start(lanes, words);
    return lanes;
  }

  GS_INLINE void start(Mask idle) {
    const Job& job = batch.job;
    Mask lanes = deal(idle);
    if (!any(lanes)) return;
    s.for_values<VALUES>([&](Real& value, int k) {
      if (read_only(batch.sources + k) < 0)
        value = select(lanes, Real(read_only(batch.inputs + k)), value);
      else
        load(value, lanes, [&](int i) { return batch.input(k, cursors.row[i], cursors.point[i]); });
    });
    live = live | lanes, held = held & !lanes;
    earlier = select(lanes, Lanes<i64>(0), earlier);
    if constexpr (CLOCKED) {
      clock.start(s, lanes, start_of(job), batch.goal(PASSES ? job.outputs - 1 : 0).high);
      events.start(lanes);
    } else {
      s.now = select(lanes, Real(0), s.now);
      s.set_left(lanes, batch.goal(0).high);
    }
    if (RESUMES && job.onward) {
      take_over(lanes);
    } else if (STOPS || RESUMES || LOGS) {
      for_lanes(lanes, [&](int i) {
        batch.tail(STOP_TIME, cursors.row[i]) = not_a_number(),
                              batch.tail(FIRINGS, cursors.row[i]) = 0;
      });
    }
    if constexpr (STOPS && FREE) hold(lanes & !held);
    method.start(s, lanes);
    single_steps = max(single_steps, 1);  // the first stop is at the start
    rarity.start(job, cursors, lanes);
    if constexpr (!GS_UNROLLED) s.budget -= REACTIONS / 16;  // starting takes that long
  }

  // Sets each lane of the mask to number(lane).
  template <class Number>
  GS_INLINE static void load(Real& value, Mask lanes, Number number) {
    Scalar items[WIDTH];
    spread(value, items);
    for_lanes(lanes, [&](int i) { items[i] = number(i); });
    value = joined(items);
  }

  // Leaves all that another batch needs to go on from this lane's end.
  GS_INLINE void hand_over(int i) {
    i64 row = cursors.row[i];
    s.for_values<VARIABLES>(
        [&](Real& value, int k) { batch.tail(LAST_STATE + k, row) = lane(value, i); });
    GS_UNROLL
    for (int e = 0; e < EVENTS; ++e)
      batch.tail(LAST_STATE + VARIABLES + e, row) = events.memory(s, e, i);
  }

  GS_INLINE void take_over(Mask lanes) {
    s.for_values<VARIABLES>([&](Real& value, int k) {
      load(value, lanes, [&](int i) { return batch.tail(LAST_STATE + k, cursors.row[i]); });
    });
    if constexpr (EVENTS || STOPS) {
      for_lanes(lanes, [&](int i) {
        Mask mine = mask_of(1ull << i);
        GS_UNROLL
        for (int e = 0; e < EVENTS; ++e)
          events.recall(s, e, mine, batch.tail(LAST_STATE + VARIABLES + e, cursors.row[i]));
        if (STOPS && batch.tail(STOP_TIME, cursors.row[i]) >= 0) held = held | mine;
      });
    }
  }

  // Hands the first failed lane's state to the host, which finds the words for it.
  GS_INLINE void report() {
    int i = lowest_bit(lanes_of(s.fault != Scalar(0))), fault = lane(s.fault, i);
    busy = false, drained = true;
    if (fetch_add(batch.control + FAULTS, 1)) return;
    batch.control[FAULT_KIND] = fault % 8;
    batch.control[FAULT_DETAIL] = fault / 8;
    batch.control[FAULT_ROW] = cursors.row[i];
    batch.report[0] = CLOCKED || FREE ? time_of(batch.job, s, i)
                                      : batch.times[cursors.output[i]] - lane(s.left, i);
    s.for_values<VARIABLES>([&](Real& value, int k) { batch.report[k + 1] = lane(value, i); });
  }
};

// Runs one thread's share of a launch.
template <class Loop = Driver<Method>, class... More>
GS_INLINE void launch(const Batch& batch, Arena arena, Deadline deadline = {},
                      const More&... more) {
  Cursors cursors = {};
  Loop driver = {batch, cursors};
  driver.bind(arena);
  Arena saved = arena;
  if (!batch.job.fresh) driver.each([&](auto& field) { field = arena.place_for(field); });
  driver.run(deadline, more...);
  driver.each([&](auto& field) { saved.place_for(field) = field; });
}

// The scratch memory that one thread needs.
GS_INLINE i64 scratch_bytes() {
  Batch batch = {};
  Cursors cursors = {};
  Driver<Method> driver = {batch, cursors};
  Arena arena = {nullptr, 0, 1, 0};
  driver.bind(arena);
  driver.each([&](auto& field) { arena.place_for(field); });
  return (arena.used + 127) / 128 * 128;
}

}  // namespace gs
