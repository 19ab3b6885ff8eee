// Finding reactions that single precision samples unfairly.
//
// A reaction whose chance in a step is under 2^-18 has it wrong by a percent or more. Some
// trajectories of each sweep point are watched: at their start, at their end, and now and then in
// between. Each look adds to a score for the point and the reaction, which the host sums.
#pragma once
#include "driver/record.h"

namespace gs {

// Counts the trajectories in which a species was too scarce for the method: see
// methods/flows/zero.h.
template <class Method>
GS_INLINE void score_scarcity(const Batch& batch, const Cursors& cursors, const Method& method,
                              Mask ended) {
  if constexpr (SCARCE) {
    Real culprit = method.scarcity.verdict();
    for_lanes(ended & (culprit > 0.), [&](int i) {
      fetch_add(batch.control + RARITY + i64(cursors.point[i]) * COUNTS + int(lane(culprit, i)) - 1,
                1);
    });
  }
}

#if GS_SINGLE

struct Rarity {
  Index point;  // of a watched lane, counted from 1. Otherwise 0.

  // Of the looks at which it could fire, a reaction scores above 0 if it is rare in most, or if in
  // 1 of 32 it is very rare: under 2^-21, and so wrong by a tenth.
  static constexpr int VERY_RARE = 31, RARE = 1, COMMON = -1;

  GS_INLINE void start(const Job& job, const Cursors& cursors, Mask lanes) {
    ScalarIndex points[WIDTH] = {};
    for_lanes(lanes, [&](int i) {
      u32 trajectory = cursors.row[i] - cursors.point[i] * u32(job.trajectories);
      points[i] = trajectory < 4 || trajectory % 256 == 0 ? cursors.point[i] + 1 : 0;
    });
    point = select(lanes, joined(points), point);
  }

  // Each end of a trajectory brings a service. Looking at its neighbours every time would be slow.
  GS_INLINE void service(const Batch& batch, const State& s, Mask busy, Mask ended, u32 finished) {
    bool all = WIDTH == 1 || !any(ended) || finished % 8 == 0;
    look(batch, s, all ? busy : ended);
  }

  GS_INLINE void look(const Batch& batch, const State& s, Mask lanes) {
    lanes = lanes & (point > 0);
    if (!any(lanes)) return;
    double end = batch.times[batch.job.outputs - 1];
    if (end == 0) return;
    // Outputs count as steps: the chance of a firing before the next is drawn no more finely.
    Real each[REACTIONS], total = Scalar(batch.job.outputs / end);
    propensities(s.v, each);
    GS_UNROLL
    for (int j = 0; j < REACTIONS; ++j) total = total + each[j];
    GS_UNROLL
    for (int j = 0; j < REACTIONS; ++j) {
      u64 rare = lanes_of(each[j] < total * Scalar(0x1p-18));
      u64 very_rare = lanes_of(each[j] < total * Scalar(0x1p-21));
      for_lanes(lanes & (each[j] > Scalar(0)), [&](int i) {
        i64* scores = batch.control + RARITY + i64(lane(point, i) - 1) * REACTIONS;
        fetch_add(scores + j, very_rare >> i & 1 ? VERY_RARE : rare >> i & 1 ? RARE : COMMON);
      });
    }
  }

  template <class Visit>
  GS_INLINE void each(Visit& visit) {
    visit(point);
  }
};

#else

struct Rarity {
  GS_INLINE void start(const Job&, const Cursors&, Mask) {}
  GS_INLINE void service(const Batch&, const State&, Mask, Mask, u32) {}
  GS_INLINE void look(const Batch&, const State&, Mask) {}
  template <class Visit>
  GS_INLINE void each(Visit&) {}
};

#endif

}  // namespace gs
