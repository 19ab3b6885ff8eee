// What SIMD lanes note during a stride, and the search in those notes for the outputs on the way.
#pragma once
#include "driver/record.h"

#if GS_VECTOR_BYTES && GS_UNROLLED

namespace gs {

// Going on from a state needs it at the end of a trajectory, and so does rarity.h.
constexpr bool KEEPS_LAST = RESUMES || GS_SINGLE;

constexpr bool is_noted(int place) {
  if (!is_changed(place)) return false;
  for (int k = 0; k < RECORDED; ++k)
    if (recorded_value(k) == place) return true;
  return KEEPS_LAST;
}

// How many of the values before `place` are noted.
constexpr int notes_before(int place) {
  int count = 0;
  for (int before = 0; before < place; ++before) count += is_noted(before);
  return count;
}

struct NotePlaces {
  int of[at_least_one(VALUES)] = {};  // or -1
  constexpr NotePlaces() {
    for (int place = 0, count = 0; place < VALUES; ++place)
      of[place] = is_noted(place) ? count++ : -1;
  }
};

struct Notes {
  static_assert(64 % WIDTH == 0, "the lanes of several steps fill a word");
  static constexpr NotePlaces NOTE = {};
  static constexpr int NOTED = notes_before(VALUES);
  // Notes must stay in the first cache.
  static constexpr int FITTING = 20480 / sizeof(Real) / (NOTED + 1);
  static constexpr int STEPS = FITTING >= 16 ? 16 : FITTING >= 8 ? 8 : 4;

  // Step j of lane i is at place j * WIDTH + i. The values are those before it, and the time after.
  alignas(Real) Scalar values[at_least_one(NOTED)][STEPS * WIDTH];
  alignas(Real) Scalar nows[STEPS * WIDTH], carries[STEPS * WIDTH];
  // In the low bits, the first output after each step. It starts with a row for before them.
  alignas(Real) ScalarBits nexts[(STEPS + 1) * WIDTH];
  u64 ended = 0;    // the lanes that passed their last output
  i64 fired = 0;    // in them, before that
  int failed = -1;  // the place of a step that had no valid propensities

  GS_INLINE static Real& row(void* notes, int j) { return ((Real*)notes)[j]; }

  GS_INLINE void note(const Real* v, int j) {
    GS_UNROLL
    for (int place = 0; place < VARIABLES; ++place)
      if (NOTE.of[place] >= 0) row(values[NOTE.of[place]], j) = v[place];
  }

  GS_INLINE void note_time(Real now, Real carry, int j) {
    row(nows, j) = now;
    if constexpr (State::COMPENSATED) row(carries, j) = carry;
  }

  // Records each step that passed an output.
  GS_INLINE void look_up(const Batch& batch, Cursors& cursors, const State& s, Mask due,
                         int steps) {
    const Job& job = batch.job;
    Scalar fixed[at_least_one(RECORDED)][WIDTH];
    GS_UNROLL
    for (int k = 0; k < RECORDED; ++k)
      if (NOTE.of[recorded_value(k)] < 0) spread(s.v[recorded_value(k)], fixed[k]);
    auto sight = [&](u32 at) {
      return Sight(batch, cursors, at % WIDTH, [&](int k) {
        int note = NOTE.of[recorded_value(k)];
        return note >= 0 ? values[note][at] : fixed[k][at % WIDTH];
      });
    };
    u32 places[STEPS * WIDTH + 16];
    int length = -1, outputs = job.outputs;
    if (job.density > 0 && count(due) > WIDTH / 8)
      length = list_evenly(batch, cursors, due, steps, places);
    // The two main jobs, in as few instructions as can be: only counting, and only writing.
    auto evenly = [&](auto keep) {
      GS_LOOP
      for (u32 *place = places, *last = places + length; place < last; ++place) {
        u64 at = *place;
        u32 next = nexts[at + WIDTH];
        keep(sight(at), at % WIDTH, u32(nexts[at]), next);
        if (GS_RARELY(next == outputs)) end(at);
      }
      move_evenly(batch, cursors, due);
    };
    if (length >= 0 && !job.buffered) {
      return evenly([&](const Sight& seen, int i, int first, int next) {
        count_values(batch, seen, Span(job, batch.counters, cursors.origin[i], first, next));
      });
    }
    if (length >= 0 && job.integers) {
      return evenly([&](const Sight& seen, int i, int first, int next) {
        write_values(batch, seen, cursors.row[i], first, next);
      });
    }
    if (length < 0) length = list(batch, cursors, s, due, steps, places);
    GS_LOOP
    for (int k = 0; k < length; ++k) {
      u32 at = places[k], next = nexts[at + WIDTH];
      record(batch, cursors, at % WIDTH, sight(at), next);
      if (next == outputs) end(at);
    }
  }

 private:
  // Moves all cursors at once. A warning may come early, so it needs no table.
  GS_INLINE void move_evenly(const Batch& batch, Cursors& cursors, Mask due) {
    Lanes<int> next = converted<int>(bits(row(nexts, STEPS)));
    Scalar early = 1 - 0x1p-19, gap = early / batch.job.density, first = early * batch.goal(0).high;
    spread(select(due, next, joined(cursors.output)), cursors.output);
    spread(
        select(due, fma(converted<Scalar>(next), Real(gap), Real(first)), joined(cursors.warning)),
        cursors.warning);
  }

  GS_INLINE void end(u32 at) {
    if (GS_RARELY(nows[at] != nows[at])) failed = at;
    ended |= 1ull << at % WIDTH, fired += at / WIDTH;
    if constexpr (KEEPS_LAST) {  // the lane's notes of the first step have served
      GS_UNROLL
      for (int note = 0; note < NOTED; ++note) values[note][at % WIDTH] = values[note][at];
    }
  }

  // For any outputs: lane by lane, from its first step that is near one.
  GS_INLINE int list(const Batch& batch, const Cursors& cursors, const State& s, Mask due,
                     int steps, u32* places) {
    Real warnings = joined(cursors.warning);
    Index early = 0;
    GS_UNROLL_BY(4)
    for (int j = 0; j < steps; ++j) early = select(row(nows, j) < warnings, early + 1, early);
    ScalarIndex firsts[WIDTH];
    spread(early, firsts);
    int length = 0;
    for_lanes(due, [&](int i) {
      int output = cursors.output[i];
      Scalar last = nows[(steps - 1) * WIDTH + i], stop = CLOCKED ? lane(s.stop, i) : 0;
      for (u32 at = firsts[i] * WIDTH + i; at < steps * WIDTH; at += WIDTH) {
        int next =
            Moment{nows[at], State::COMPENSATED ? carries[at] : 0, stop}.next_output(batch, output);
        if (next == output) continue;
        places[length++] = at, nexts[at + WIDTH] = output = next;
        if (output == int(batch.job.outputs) || last < warning_of(batch.goal(output))) break;
      }
    });
    return length;
  }

  // For evenly spaced outputs, without a branch: the next output is the time, scaled and rounded.
  // Returns -1 if a time is too near an output for that to be sure, or long before the first.
  GS_INLINE int list_evenly(const Batch& batch, const Cursors& cursors, Mask due, int steps,
                            u32* places) {
    const Job& job = batch.job;
    constexpr Scalar WHOLE = Scalar(1.5) * (ScalarBits(1) << MANTISSA_BITS);
    double first = batch.goal(0).high, gap = 1 / job.density;
    double error = (GS_SINGLE ? 0x1p-21 : 0x1p-36) * (1 + first * job.density);
    Scalar shift = gap / 2 - first, latest = job.outputs * gap;
    Scalar less = job.density * (1 - error), more = job.density * (1 + error);
    if (steps < STEPS || any(due & (row(nows, 0) + shift < Scalar(-gap / 4)))) return -1;

    Real before = converted<Scalar>(joined(cursors.output)) + WHOLE;
    auto in_low_bits = [&](Real x) { return GS_SINGLE ? from_bits(bits(x) - bits(WHOLE)) : x; };
    row(nexts, 0) = in_low_bits(before);
    Lanes<ScalarBits> doubts = 0;
    u64 wanted = lanes_of(due);
    int length = 0;
    constexpr int TOGETHER = 64 / WIDTH < STEPS ? 64 / WIDTH : STEPS;
    for (int k = 1; k < TOGETHER; k *= 2) wanted |= wanted << k * WIDTH;
    GS_LOOP
    for (int j = 0; j < STEPS; j += TOGETHER) {
      u64 passing = 0;
      GS_UNROLL
      for (int k = 0; k < TOGETHER; ++k) {
        Real time = min(row(nows, j + k) + shift, latest),
             next = fma(time, Real(more), Real(WHOLE));
        doubts = doubts | (bits(next) ^ bits(fma(time, Real(less), Real(WHOLE))));
        passing |= lanes_of(next > before) << k * WIDTH;
        row(nexts, j + k + 1) = in_low_bits(next);
        before = next;
      }
      length += list_bits(passing & wanted, j * WIDTH, places + length);
    }
    return GS_RARELY(any(due & (doubts != 0))) ? -1 : length;
  }

  // Writes the places of the set bits, and may clobber 6 more. A loop over each would be
  // mispredicted.
  GS_INLINE static int list_bits(u64 word, u32 first, u32* places) {
    int length = __builtin_popcountll(word);
    do {
      GS_UNROLL
      for (int k = 0; k < 6; ++k) {
        u32 place = __builtin_ctzg(word, 64);
        asm("" : "+r"(place));  // as vectors, this takes three times as long
        *places++ = first + place, word &= word - 1;
        asm volatile("");
      }
    } while (word);
    return length;
  }
};

}  // namespace gs

#endif
