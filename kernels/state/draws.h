// The random numbers for a step of the direct method: one word decides both when and which.
#pragma once
#include "state/state.h"

namespace gs {

struct Draw {
  Effort effort;
  Real choice;  // uniform on [1, 2)

  GS_INLINE static Draw of(Word word) { return {Effort::of(word), one_to_two(word)}; }
};

// Moves the time to the next candidate. It `fired` where that came before the stop.
template <class Pass>
GS_INLINE Step wait_for_candidate(State& s, Effort effort, Real rate, Mask active, Pass pass) {
  // It is infinite if nothing can fire, and NaN if a propensity is negative or not finite.
  Real wait = effort.above / effort.below(rate);
  Mask valid = wait == wait;
  if constexpr (FREE) {
    s.spend(active & valid, wait, Effort::UNIT);
    return Step(pass(active & valid), active & !valid, valid);
  }
  // A draw that passes the stop is dropped. Waiting times have no memory, so that is exact.
  Mask moves = active & (wait * Effort::UNIT < s.left);
  s.spend(moves, wait, Effort::UNIT);
  s.wait_out(active & valid & !moves);
  return Step(pass(active & valid) & moves, active & !moves, valid);
}

// The total, or NaN if the lowest propensity is negative.
GS_INLINE Real checked(Real total, Real lowest) {
  return SIGNED_LAWS ? select(lowest >= Scalar(0), total, Scalar(not_a_number())) : total;
}

// Words for many steps at once, which gives the same numbers if every step takes one word. The
// generator and a model's state do not fit the vector registers together.
struct WordsAhead {
  static constexpr int STEPS = 16;

  Array<Word> words;

  GS_INLINE void bind(Arena& arena) { words = arena.take<Word>(STEPS); }

  GS_INLINE void fill(Random& stream, int steps) {
    Random random = stream;
    GS_LOOP
    for (int k = 0; k < steps; ++k) words[k] = random.next();
    stream = random;
  }
};

}  // namespace gs
