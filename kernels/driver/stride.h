// The direct method on SIMD lanes, many steps at a time.
//
// In most steps of a short trajectory some lane passes an output, and a branch for that would be
// mispredicted. So lanes only note their times and values, and the outputs are looked up in those
// notes afterwards. The bits are those of single steps.
#pragma once
#include "driver/clock.h"
#include "driver/events.h"
#include "driver/notes.h"
#include "state/draws.h"

#if GS_VECTOR_BYTES && GS_UNROLLED

namespace gs {

// The random numbers of a stride.
struct Draws {
  // Logarithms get a loop of their own where they and the state do not fit the registers together.
  static constexpr bool APART = !GS_AVX512 || REACTIONS > 20;

  Array<Word> words;
  Effort efforts[Notes::STEPS];

  GS_INLINE Draws(Random& stream, WordsAhead ahead, int steps) : words(ahead.words) {
    ahead.fill(stream, steps);
    GS_LOOP
    for (int j = 0; APART && j < steps; ++j) efforts[j] = Effort::of(words[j]);
  }

  GS_INLINE Draw operator[](int j) const {
    Draw draw = Draw::of(words[j]);
    if constexpr (APART) draw.effort = efforts[j];
    return draw;
  }
};

// Where nothing but outputs interrupts a trajectory. Steps beyond its end are thrown away.
struct BlindStride : Notes {
  // Returns the lanes that are still live. `pace` is the time that the last stride took.
  template <class Method>
  GS_INLINE Mask take(const Batch& batch, Cursors& cursors, State& s, Method& method, Real& pace,
                      Mask live, int steps) {
    Draws draws(s.random, method.ahead, steps);
    // Far from any output, values are not noted. If one comes after all, the stride is repeated.
    Mask far = (s.now > Scalar(0)) & (s.now + pace + pace < joined(cursors.warning));
    for (bool noting = NOTED < 4 || any(live & !far);; noting = true) {
      Real v[VALUES], now = s.now, carry = s.carry;
      GS_UNROLL
      for (int place = 0; place < VALUES; ++place) v[place] = s.v[place];
      GS_LOOP
      for (int j = 0; j < steps; ++j) {
        if (noting) note(v, j);
        Draw draw = draws[j];
        Real rate = method.fire_blindly(v, draw.choice);
        State::add_time(now, carry, draw.effort.above / draw.effort.below(rate), Effort::UNIT);
        note_time(now, carry, j);
      }
      if (GS_RARELY(failed >= 0)) {
        s.fail(mask_of(1ull << failed % WIDTH), BAD_PROPENSITY), ended = 0;
      } else if (Mask due = live & !(now < joined(cursors.warning)); any(due)) {
        if (!noting) continue;
        look_up(batch, cursors, s, due, steps);
        if (GS_RARELY(failed >= 0)) {  // again up to there, for the state to report
          steps = failed / WIDTH;
          continue;
        }
      }
      Mask going = live & !mask_of(ended);
      GS_UNROLL
      for (int place = 0; place < VARIABLES; ++place)
        if (is_changed(place)) s.v[place] = v[place];
      if (KEEPS_LAST && ended) {
        GS_UNROLL
        for (int place = 0; place < VARIABLES; ++place)
          if (NOTE.of[place] >= 0)
            s.v[place] = select(going, s.v[place], row(values[NOTE.of[place]], 0));
      }
      pace = now - s.now, s.now = now, s.carry = carry;
      return going;
    }
  }
};

// Bounds on the timed laws over the time that a stride is likely to take. They are far closer than
// those of the clock's window, so a law is seldom computed. They only foresee what it would decide.
struct Foresight {
  // Of a ceiling. Bounds are not rounded outwards, and this is far more than they can be off.
  static constexpr Scalar MARGIN = GS_SINGLE ? 0x1p-12 : 0x1p-30;

  State& s;
  Tables tables;
  Real held[at_least_one(HELD)], until;

  GS_INLINE Foresight(State& s, Tables tables, Real duration)
      : s(s), tables(tables), until(s.before_stop(s.now + duration)) {
    GS_UNROLL
    for (int k = 0; k < HELD; ++k) held[k] = Scalar(-infinity());  // the first is the floor
    for_cases<SETTINGS>([&](int k) { set_held(k, tables, *this, s.now, until, true); });
  }

  GS_INLINE Real& operator[](int i) {
    return i >= FIRST_HELD && i < FIRST_CONSTANT ? held[i - FIRST_HELD] : s.v[i];
  }

  GS_INLINE Mask operator()(int j, Real& low, Real& high) {
    Real least, most;
    timed_bounds(j, tables, s.v, 0, 0, least, most);
    timed_bounds(j, tables, *this, 0, 0, low, high);
    low = fma(most, Real(-MARGIN), low), high = fma(most, Real(MARGIN), high);
    return s.now <= until;
  }
};

// For any other model. A lane takes only ordinary steps, and stands still from the first that needs
// the driver.
struct WatchedStride : Notes {
  Index taken, firings;  // a step may also be a rejected candidate
  Mask halted;           // before a step that is not ordinary
  Mask alerted;          // after a firing that raised a trigger or met the stop condition

  template <class Method>
  GS_INLINE void take(const Batch& batch, Cursors& cursors, State& s, Method& method, Clock& clock,
                      Events& events, Real& pace, Mask lanes) {
    Random stream = s.random;
    Draws draws(s.random, method.ahead, STEPS);
    Scalar end = warning_of(batch.goal(batch.job.outputs - 1)) * Scalar(1 - 0x1p-20);
    Mask going = lanes & !lacks_floor(s);
    Real wasted = clock.wasted, start = s.now, steps = 0;
    Foresight foresight(s, {batch.tables}, pace * Scalar(2.5));
    alerted = false;
    GS_LOOP
    for (int j = 0; j < STEPS; ++j) {
      note(s.v, j);
      Mask fired = method.step_before(s, draws[j], end, going, foresight);
      note_time(s.now, s.carry, j);
      steps = add_where(going, steps, 1);
      going = going & !clock.waste(going & !fired);
      Mask alert = events.glance(s, fired);
      alerted = alerted | alert, going = going & !alert;
    }
    taken = converted<ScalarIndex>(steps);
    if constexpr (TIMED) pace = select(taken == STEPS, s.now - start, pace);
    firings = TIMED ? taken - converted<ScalarIndex>(clock.wasted - wasted) : taken;
    clock.upset(clock.waste(false));
    halted = lanes & !going & !alerted;
    if (Mask due = lanes & (s.now >= joined(cursors.warning)); any(due))
      look_up(batch, cursors, s, due, STEPS);
    if (Mask early = lanes & (taken < STEPS); any(early)) {  // these get their unused words back
      GS_LOOP
      for (Index j = 0; any(early & (j < taken)); j = j + 1) stream.next(j < taken);
      GS_UNROLL
      for (int k = 0; k < 4; ++k)
        s.random.state[k] = select(early, stream.state[k], s.random.state[k]);
    }
  }
};

}  // namespace gs

#endif
