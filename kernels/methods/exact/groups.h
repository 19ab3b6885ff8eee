// Searching among groups of reactions, for rule-based networks.
//
// There, most species have no molecules or one, and each of them has many reactions. A group holds
// reactions that need the same species, their owner, and is one leaf of the search. So a molecule
// that comes or goes changes one weight. A law that is not mass action is a group by itself.
//
// A hub is a species that reacts with very many owners, of which few exist at any moment. When its
// count changes, only the groups of those get new weights.
#pragma once
#include "state/state.h"

namespace gs {

struct Groups {
  static constexpr int WORDS = (LEAVES + 31) / 32;
  Array<u32> owned;  // a bit for each group, which is set if its owner may exist

  // Each group's weight for one molecule of its owner. It holds until a hub or a partner changes.
  struct alignas(16) Rate {
    double value;
    i64 epoch;
  };
  Array<Rate> rates;
  i64 epoch;  // counts the changes of hubs

  GS_INLINE void bind(Arena& arena) {
    owned = arena.take<u32>(HAS_HUBS ? WORDS : 0), rates = arena.take<Rate>(GROUPED ? LEAVES : 0);
  }
  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    if constexpr (GROUPED) visit(epoch);
  }

  // Of a group of mass action, where no count is above its `high`.
  GS_INLINE double weight(Network network, u32 g, Array<Real> high) {
    int j = network.first_of(g), last = network.first_of(g + 1);
    double owner = high[network.operands(j)], sum = 0;
    GS_LOOP
    do sum += network.rate_per_owner(j, high);
    while (++j < last);
    rates[g] = {sum, epoch};
    return weight_for(g, owner);
  }

  // Whether `weight_for` is enough, if nothing but the owner has changed.
  GS_INLINE bool is_known(u32 g, double owner) const {
    return (owner == 0) | (rates[g].epoch == epoch);
  }

  GS_INLINE double weight_for(u32 g, double owner) {
    if constexpr (HAS_HUBS)
      owned[g / 32] = (owned[g / 32] & ~(1u << g % 32)) | u32(owner > 0) << g % 32;
    return rates[g].value * owner;
  }

  // The reaction whose part of the group's weight holds `offset`, which becomes the offset in that
  // part. Rounding, or an interval that has narrowed, may leave none: that is -1.
  GS_INLINE int pick(Network network, int g, Array<Real> high, double& offset) const {
    int j = network.first_of(g), last = network.first_of(g + 1);
    if (network.is_shaped(j)) return j;
    double owner = high[network.operands(j)];
    GS_LOOP
    do {
      double weight = network.rate_per_owner(j, high) * owner;
      if (offset < weight) return j;
      offset -= weight;
    } while (++j < last);
    return -1;
  }

  // visit(group) for those that read `value` as a hub, and have an owner. Returns how many.
  template <class Visit>
  GS_INLINE int for_owned(Network network, int value, Visit visit) {
    int visited = 0;
    if constexpr (HAS_HUBS) {
      int first = network.tables[HUBS_AT + value], last = network.tables[HUBS_AT + value + 1];
      epoch += first < last;
      GS_LOOP
      for (int at = first; at < last; ++at) {
        GS_LOOP
        for (u32 word = owned[at - first] & network.tables[at]; word; word &= word - 1, ++visited)
          visit(32 * (at - first) + trailing_zeros(word));
      }
    }
    return visited;
  }
};

}  // namespace gs
