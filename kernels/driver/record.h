// Recording what is observed: in counters (summaries/counters.h), or written to `out`.
//
// On the CPU `out` is [row][output][quantity], so one record touches one cache line. On the GPU it
// is [output][quantity][row], so neighbouring threads write, and later reduce, side by side.
#pragma once
#include "driver/outputs.h"
#include "summaries/counters.h"

namespace gs {

// Where each lane is. These are arrays, since lanes come to their outputs one by one.
struct Cursors {
  Scalar warning[WIDTH];  // of its next output
  int output[WIDTH], row[WIDTH], point[WIDTH];
  u32 origin[WIDTH];  // of its counters

  GS_INLINE void move(const Batch& batch, int i, int to) {
    output[i] = to, warning[i] = warning_of(batch.goal(to));
  }
};

// One lane's values, as far as they are observed. Quantities are computed in double, whatever the
// precision, except for counts that can be had exactly without.
struct Sight {
#if GS_UNROLLED
  Scalar own[at_least_one(VALUES)];
  double v[at_least_one(VALUES)];

  // value(k) is the lane's recorded_value(k).
  template <class Value>
  GS_INLINE Sight(const Batch& batch, const Cursors& cursors, int i, Value value) {
    GS_UNROLL
    for (int k = 0; k < RECORDED; ++k) {
      int place = recorded_value(k);
      // In single precision a lane's constants are rounded, so those of the batch are observed.
      if (GS_SINGLE && place >= FIRST_CONSTANT)
        v[place] = batch.input(place, cursors.row[i], cursors.point[i]);
      else
        v[place] = own[place] = value(k);
    }
  }

  // put(column, value, whether it is a count), for each observed quantity.
  template <class Put>
  GS_INLINE void each(const Batch&, double time, Put put) const {
    observe(v, own, time, put);
  }
#else
  Column v;

  template <class Put>
  GS_INLINE void each(const Batch& batch, double time, Put put) const {
    Network network = {{batch.tables}};
    observe(v, v, time, put);
    GS_LOOP
    for (int at = ALONE_AT; at < ALONE_AT + 2 * ALONE; at += 2)
      put(network.tables[at], i64(v[network.tables[at + 1]]), true);
    GS_LOOP
    for (int i = 0; i < SUMS; ++i) {
      double sum = 0;
      network.for_pairs(SUMS_AT, i, [&](int value, int weight) { sum += v[value] * weight; });
      put(network.tables[SUM_COLUMNS_AT + i], sum, true);
    }
  }
#endif
};

// Calls visit(lane, its sight) for each lane of the mask.
template <class Visit>
GS_INLINE void for_sights(const Batch& batch, const Cursors& cursors, const State& s, Mask lanes,
                          Visit visit) {
#if GS_UNROLLED
  Scalar values[at_least_one(RECORDED)][WIDTH];
  GS_UNROLL
  for (int k = 0; k < RECORDED; ++k) spread(s.v[recorded_value(k)], values[k]);
  for_lanes(lanes, [&](int i) {
    visit(i, Sight(batch, cursors, i, [&](int k) { return values[k][i]; }));
  });
#else
  for_lanes(lanes, [&](int i) { visit(i, Sight{Column(s.v, i)}); });
#endif
}

// A sum of counts beyond 2^61 stays a double, which the host tells by its bits: see Paths.
GS_INLINE double as_stored(double value, bool as_integer) {
  return as_integer && abs(value) <= 0x1p61 ? from_bits(u64(i64(value))) : value;
}
GS_INLINE double as_stored(i64 value, bool as_integer) {
  return as_integer ? from_bits(u64(value)) : double(value);
}

// The host runs the batch again, with a wider window. It needs only some of the values that missed,
// so threads may overwrite each other's.
GS_INLINE void miss(const Batch& batch, int column, i64 value) {
  batch.control[MISSED] = true;
  i64* ends = batch.misses + 2 * column;
  if (value < ends[0]) ends[0] = value;
  if (value > ends[1]) ends[1] = value;
}

GS_INLINE void count_values(const Batch& batch, const Sight& sight, const Span& span) {
  sight.each(batch, 0, [&](int column, auto value, bool is_count) {
    if (!is_count) return;
    Window window = batch.windows[column];
    u64 place = u64(i64(value)) - u64(window.base);
    if (!GS_RARELY(place >= window.width))
      span.add(window.offset + u32(place));
    else if (window.width)
      miss(batch, column, i64(value));
  });
}

GS_INLINE void write_values(const Batch& batch, const Sight& sight, i64 row, int first, int last) {
  const Job& job = batch.job;
  i64 apart = GS_GPU ? job.rows : 1;
  double* out = batch.out + (GS_GPU ? first * job.buffered * job.rows + row
                                    : (row * job.outputs + first) * job.buffered);
#if !GS_GPU
  __builtin_prefetch(out + 16, 1);  // too many rows are open for the hardware to follow them
#endif
  // The choice is made outside the loop, which then converts each count only once.
  auto write = [&](auto put) {
    GS_LOOP
    for (int output = first; output < last; ++output, out += job.buffered * apart)
      sight.each(batch, read_only(batch.times + output), put);
  };
  if (!GS_GPU && job.integers)
    return write([&](int k, auto value, bool is_count) { out[k] = as_stored(value, is_count); });
  write([&](int column, auto value, bool is_count) {
    if (!job.stride)
      out[column * apart] = as_stored(value, is_count && job.integers);
    else if (Window window = batch.windows[column]; !window.width)
      out[window.offset * apart] = value;
  });
}

// Lane i's values hold for its outputs up to before `last`.
GS_INLINE void record(const Batch& batch, Cursors& cursors, int i, const Sight& sight, int last) {
  int first = cursors.output[i];
  if (GS_RARELY(first == last)) return;
  cursors.move(batch, i, last);
  if (batch.job.stride)
    count_values(batch, sight, Span(batch.job, batch.counters, cursors.origin[i], first, last));
  if (batch.job.buffered) write_values(batch, sight, cursors.row[i], first, last);
}

// Counts a firing in each of the lanes, and logs it where there is room. Reaction -1 is an event.
GS_INLINE void log_firings(const Batch& batch, const Cursors& cursors, const State& s, Mask lanes,
                           Real reaction) {
  for_sights(batch, cursors, s, lanes, [&](int i, const Sight& sight) {
    i64 row = cursors.row[i], entry = i64(batch.tail(FIRINGS, row)++);
    if (entry >= batch.job.log_length) return;
    double* out = batch.log + (row * batch.job.log_length + entry) * (OBSERVED + 2);
    out[0] = time_of(batch.job, s, i);
    out[1] = lane(reaction, i);
    sight.each(batch, out[0], [&](int k, double value, bool) { out[k + 2] = value; });
  });
}

}  // namespace gs
