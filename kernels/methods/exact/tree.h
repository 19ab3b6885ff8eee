// Search in a tree of sums, with four children to a node. A node is always recomputed from its
// children, never adjusted, so no sum drifts.
#pragma once
#include "methods/exact/exact.h"

namespace gs {

constexpr int levels_for(int leaves) { return leaves <= 4 ? 1 : 1 + levels_for((leaves + 3) / 4); }

struct Tree {
  static constexpr bool THINS = false;
  static constexpr int LEVELS = levels_for(LEAVES);
  // The root is node 3, and the children of node n are 4 (n - 2) to 4 (n - 2) + 3.
  static constexpr int ROOT = 3, FIRST_LEAF = ((1 << 2 * LEVELS) - 1) / 3 + ROOT;
  static constexpr int NODES = FIRST_LEAF + (LEAVES + 3) / 4 * 4;
  // Threads of a GPU go to different nodes, so four siblings lie together, in one sector of memory.
  struct alignas(32) Siblings {
    double sums[4];
  };
  Array<Siblings> families;

  GS_INLINE void bind(Arena& arena) { families = arena.take<Siblings>(NODES / 4); }
  template <class Visit>
  GS_INLINE void each(Visit&) {}
  GS_INLINE bool stale() const { return false; }

  GS_INLINE void clear(bool) {
    GS_LOOP
    for (int n = 0; n < NODES; ++n) node(n) = 0;
  }

  GS_INLINE void set(State&, int j, double weight) {
    int n = FIRST_LEAF + j;
    if (node(n) == weight) return;
    node(n) = weight;
    GS_UNROLL
    for (int level = 0; level < LEVELS; ++level) {
      weight = (weight + node(n ^ 1)) + (node(n ^ 2) + node(n ^ 3));
      n = (n >> 2) + 2;
      node(n) = weight;
    }
  }

  GS_INLINE double total() const { return node(ROOT); }

  GS_INLINE int pick(double& offset) const {
    int n = ROOT;
    GS_UNROLL
    for (int level = 0; level < LEVELS; ++level) {
      n = 4 * (n - 2);
      double one = node(n), two = one + node(n + 1), three = two + node(n + 2);
      bool past_one = offset >= one, past_two = offset >= two, past_three = offset >= three;
      // Masks, because compilers turn a choice here into a branch that cannot be predicted.
      auto kept = [](bool keep, double x) { return from_bits(bits(x) & -u64(keep)); };
      offset -= max(kept(past_one, one), max(kept(past_two, two), kept(past_three, three)));
      n += past_one + past_two + past_three;
      if (GS_RARELY(!(node(n) > 0))) return -1;  // rounding
    }
    return n - FIRST_LEAF;
  }

  GS_INLINE Candidate draw(State& s) { return draw_by_total(*this, s); }

 private:
  GS_INLINE double& node(u32 n) const {
    return GS_GPU ? families[n / 4].sums[n % 4] : ((double*)families.start)[n];
  }
};

}  // namespace gs
