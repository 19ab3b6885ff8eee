// The direct method for networks whose state does not fit the registers.
//
// All lanes compute every propensity with the same instructions, in blocks of ROWS reactions. Only
// finding a lane's reaction and changing its counts is done lane by lane, and without a branch.
//
// A block sleeps while none of its reactions can fire in any lane. It would only add 0, so a lane's
// bits do not depend on whether its neighbours keep a block awake.
#pragma once
#include "state/draws.h"

namespace gs {

struct Blocked {
  static constexpr int BLOCKS = (REACTIONS + ROWS - 1) / ROWS, HALF = ROWS / 2;
  static constexpr int RECORD = 2 + 2 * IN_RECORD;  // the blocks to wake, and pairs as in CHANGES
  static constexpr int WATCH = 256;                 // steps between looks for blocks that may sleep

  Network network;
  Array<Real> sums;    // running, within each half of a block, so that two additions can overlap
  Array<Real> before;  // the sum of all earlier blocks
  u64 awake;
  int until_look;

  GS_INLINE void bind(const Batch& batch, Arena& arena) {
    network = {{batch.tables}};
    sums = arena.take<Real>((GS_GPU ? FIRST_SLEEPER + 1 : BLOCKS) * ROWS),
    before = arena.take<Real>(BLOCKS);
  }
  GS_INLINE void start(State&, Mask) { awake = ~0ull, until_look = 1; }
  GS_INLINE void touch(State&, int value) {
    if (value < COUNTS) awake = ~0ull, until_look = min(until_look, 16);
  }
  GS_INLINE static Scalar slack(const Job&) { return 0.5; }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(awake), visit(until_look);
  }

  template <class Pass>
  GS_INLINE Step advance(State& s, const Job&, Mask active, Pass pass) {
    Draw draw = Draw::of(s.random.next());
    Real lowest = 0, total = weigh_blocks(s.v, sums, before, awake, lowest);
    Choice choice = search(s.v, below(total, draw.choice));
    Step step = wait_for_candidate(s, draw.effort, checked(total, lowest), active, pass);
    // After a valid step, so that a rate which is no number cannot hide in a sleeping block.
    if (GS_RARELY(--until_look <= 0) && !any(active & !step.valid)) look(s, active);
    step.fired = step.fired & choice.found;
    if constexpr (TIMED) step.fired = thinned(s, choice, step.fired);
    ScalarIndex chosen[WIDTH];
    spread(choice.reaction, chosen);
    step.stirred = 0;
    for_lanes(step.fired, [&](int i) {
      fire(Column(s.v, i), chosen[i]);
      step.stirred |= network.stirred_by(chosen[i]);
    });
    if constexpr (LOGS) {
      Scalar numbers[WIDTH];
      for (int i = 0; i < WIDTH; ++i) numbers[i] = chosen[i];
      step.reaction = joined(numbers);
    }
    return step;
  }

 private:
  struct Choice {
    Index reaction;
    Real offset;  // of the target in the reaction's half of a block
    Mask found;   // rounding may leave no reaction
  };

  // A law as in Network, for the blocks that can sleep.
  GS_INLINE Tables row(int b, int k) const {
    return {network.tables.start + ROWS_AT + 4 * ((b - FIRST_SLEEPER) * ROWS + k)};
  }

  // Returns the block of `sums` that has those of the block b. All of them would overflow a GPU's
  // cache, so there a block of rows is computed again, with the same roundings.
  GS_INLINE Index sums_of(Array<Real> v, Index b) const {
#if GS_GPU
    if (b < FIRST_SLEEPER) return b;
    Real sum = 0;
    GS_UNROLL
    for (int k = 0; k < ROWS; ++k) {
      Tables law = row(b, k);
      Real counts = v[law[1]] * (law[3] ? v[law[2]] - 1 : v[law[2]]);
      sums[FIRST_SLEEPER * ROWS + k] = sum = fma(v[law[0]], counts, k % HALF ? sum : 0.);
    }
    return FIRST_SLEEPER;
#else
    return b;
#endif
  }

  // The first reaction whose sum exceeds the target, which is never one that cannot fire.
  GS_INLINE Choice search(Array<Real> v, Real target) const {
    Index block = 0;
    GS_UNROLL
    for (int b = 1; b < BLOCKS; ++b) block = select(target >= before[b], block + 1, block);
    Index first = sums_of(v, block) * ROWS, j = first;
    Real offset = target - before.gather(block);
    Real first_half = sums.gather(j + (HALF - 1));
    Mask past = offset >= first_half;
    j = select(past, j + HALF, j), offset = select(past, offset - first_half, offset);
    Mask found = offset < sums.gather(j + (HALF - 1));
    GS_UNROLL
    for (int step = HALF / 2; step; step /= 2)
      j = select(offset >= sums.gather(j + (step - 1)), j + step, j);
    return {GS_GPU ? j - first + block * ROWS : j, offset, found};
  }

  GS_INLINE Mask thinned(State& s, const Choice& choice, Mask lanes) const {
    Mask waiting = lanes & (choice.reaction < TIMED);
    while (any(waiting)) {
      int j = lane(choice.reaction, lowest_bit(lanes_of(waiting)));
      Mask these = waiting & (choice.reaction == j);
      Real offset = j % HALF ? choice.offset - sums[j - 1] : choice.offset;
      lanes = lanes & (!these | network.accepts(j, s.v, s.now, offset, these));
      waiting = waiting & !these;
    }
    return lanes;
  }

  GS_INLINE void fire(Column v, int j) {
    Tables record = {network.tables.start + RECORDS_AT + j * RECORD};
    awake |= u32(record[0]) | (BLOCKS > 32 ? u64(record[1]) << 32 : 0);
    // Some processors hold each load back until they know where all earlier stores go.
    u32 places[at_least_one(IN_RECORD)];
    GS_UNROLL
    for (int k = 0; k < IN_RECORD; ++k) places[k] = record[2 + 2 * k];
    GS_UNROLL
    for (int k = 0; k < IN_RECORD; ++k) v[places[k]] += record[3 + 2 * k];
    if constexpr (MOST_CHANGES > IN_RECORD)
      network.for_changes(j, [&](int species, int change) { v[species] += change; });
  }

  // A row stays at 0 while its coefficient or its first count does. Raising that count wakes it.
  GS_INLINE void look(const State& s, Mask active) {
    until_look = WATCH;
    GS_LOOP
    for (int b = FIRST_SLEEPER; b < BLOCKS; ++b) {
      Mask open = false;
      GS_LOOP
      for (int k = 0; k < ROWS && !any(open); ++k)
        open = active & (s.v[row(b, k)[0]] != 0.) & (s.v[row(b, k)[1]] != 0.);
      if (!any(open)) awake &= ~(1ull << b);
    }
  }
};

}  // namespace gs
