// The matrix I - c J of an implicit step, for the Jacobian J, and its sparse LDU factorisation.
//
// All lanes share one order of pivots, which the host chose to keep it sparse. A short enough step
// makes any order safe, and the methods shorten a step that went wrong.
#pragma once
#include "methods/flows/flows.h"

namespace gs::flows {

struct Matrix {
  Cells<SLOTS> jacobian, m;  // the pivots of `m` are inverted
  Cells<FLAT ? 0 : COUNTS> row;

  GS_INLINE void bind(Arena& arena) { bind_all(arena, jacobian, m, row); }

  GS_INLINE void assemble(Net net, const Slopes& slopes) {
    repeat<SLOTS>([&](int slot) { jacobian[slot] = -0.; });
    repeat<TERMS>([&](int n) {
      int at = TERMS_FROM + 4 * n, slot = net[at];
      jacobian[slot] = fma(slopes[net[at + 1]], Real(net.number(at + 2)), jacobian[slot]);
    });
  }

  // visit(the slot on the diagonal, its species)
  template <class Visit>
  GS_INLINE static void for_pivots(Net net, Visit&& visit) {
    repeat<PIVOTS>([&](int n) { visit(net[PIVOTS_FROM + 2 * n], net[PIVOTS_FROM + 2 * n + 1]); });
  }

  GS_INLINE void factorise(Net net, Real c) {
    repeat<SLOTS>([&](int slot) { m[slot] = jacobian[slot] * -c; });
    for_pivots(net, [&](int slot, int) { m[slot] = m[slot] + 1.; });
    if constexpr (!FLAT) return by_rows(net);
    repeat<OPERATIONS>([&](int n) {
      int at = OPERATIONS_FROM + 3 * n, to = net[at], a = net[at + 1], b = net[at + 2];
      m[to] = a >= 0 ? fma(-m[a], m[b], m[to]) : b >= 0 ? m[to] * m[b] : Real(1.) / m[to];
    });
  }

  GS_INLINE void solve(Net net, Amounts& x) const {
    auto substitute = [&](int at) {
      x[net[at + 1]] = fma(-m[net[at]], x[net[at + 2]], x[net[at + 1]]);
    };
    repeat<LOWER>([&](int n) { substitute(LOWER_FROM + 3 * n); });
    for_pivots(net, [&](int slot, int i) { x[i] = x[i] * m[slot]; });
    repeat<UPPER>([&](int n) { substitute(UPPER_FROM + 3 * n); });
  }

 private:
  // A list of all operations would be far longer than the matrix.
  GS_INLINE void by_rows(Net net) {
    auto for_slots = [&](int first, int last, auto visit) {
      GS_LOOP
      for (int slot = first; slot < last; ++slot) visit(slot, net[COLUMNS_FROM + slot]);
    };
    GS_LOOP
    for (int r = 0; r < PIVOTS; ++r) {
      int first = net[STARTS_FROM + r], pivot = net[PIVOTS_FROM + 2 * r];
      int last = net[STARTS_FROM + r + 1];
      for_slots(first, last, [&](int slot, int k) { row[k] = m[slot]; });
      for_slots(first, pivot, [&](int slot, int k) {
        int above = net[PIVOTS_FROM + 2 * k];
        Real entry = row[k];
        for_slots(above + 1, net[STARTS_FROM + k + 1],
                  [&](int other, int l) { row[l] = fma(-entry, m[other], row[l]); });
        m[slot] = entry * m[above];
      });
      Real inverse = m[pivot] = Real(1.) / row[r];
      for_slots(pivot + 1, last, [&](int slot, int k) { m[slot] = row[k] * inverse; });
    }
  }
};

}  // namespace gs::flows
