// What the host hands to a kernel, and the memory that a lane works in.
#pragma once
#include "state/job.h"

namespace gs {

// What a lane compares its clock with, for one output. The host chooses it: see _devices/goals.py.
struct Goal {
  Scalar high;
#if GS_SINGLE
  float low;  // what rounding took from it
#else
  static constexpr double low = 0;
#endif
};

struct Batch {
  Job job;
  const int* tables;      // the network, shared by all lanes
  const double* inputs;   // each value at time 0, unless...
  const int* sources;     // ...this names its row of `columns`
  const double* columns;  // [varying value][row or point]
  const double* times;    // of the outputs. Then comes a Goal for each, and a spare one
  const Window* windows;  // for each observed quantity
  u32* counters;          // see summaries/counters.h
  i64* misses;            // [observed][least, greatest] of the values outside its window
  double* out;            // see record.h
  double* tails;          // [Tail][row]
  double* log;            // [row][firing][time, reaction, observed...]
  i64* control;
  double* report;  // the time and the values of the lane that failed

  GS_INLINE double& tail(int plane, i64 row) const { return tails[plane * job.rows + row]; }
  GS_INLINE Goal goal(int output) const {
    double both = read_only(times + job.outputs + output);
#if GS_SINGLE
    return {from_bits(u32(bits(both))), from_bits(u32(bits(both) >> 32))};
#else
    return {both};
#endif
  }

  GS_INLINE double input(int place, int row, int point) const {
    int source = read_only(sources + place);
    if (source < 0) return read_only(inputs + place);
    i64 length = job.by_point ? job.points : job.rows;
    return read_only(columns + source * length + (job.by_point ? point : row));
  }
};

#define GS_BATCH_PARAMETERS                                                                        \
  gs::Job job, const int *tables, const double *inputs, const int *sources, const double *columns, \
      const double *times, const gs::Window *windows, gs::u32 *counters, gs::i64 *misses,          \
      double *out, double *tails, double *log, gs::i64 *control, double *report, char *scratch
#define GS_BATCH(tables)                                                                      \
  gs::Batch {                                                                                 \
    job, tables, inputs, sources, columns, times, windows, counters, misses, out, tails, log, \
        control, report                                                                       \
  }

// When a GPU thread ends its launch. Like the budget, it only decides between which steps a launch
// ends, so the clock cannot change a result.
struct Deadline {
  u32 began, allowed;  // nanoseconds
  GS_INLINE bool has_passed() const { return GS_GPU && nanoseconds() - began >= allowed; }
};

// One thread's array in scratch memory. On the GPU, element i of neighbouring threads lies side by
// side, so that a warp which reads it makes one memory transaction.
template <class T>
struct Array {
  T* start;
  u32 threads;
  GS_INLINE T& operator[](int i) const { return start[GS_GPU ? u64(u32(i)) * threads : i]; }

  // Each lane's own element.
  GS_INLINE T gather(Index places) const {
#if GS_VECTOR_BYTES
    return gs::gather(start, places);
#else
    return (*this)[places];
#endif
  }
};

// One lane's numbers in an array of all lanes.
struct Column {
  Scalar* start;
  u32 threads;

  GS_INLINE Column(Array<Real> all, int lane)
      : start((Scalar*)all.start + lane), threads(all.threads) {}
  GS_INLINE Scalar& operator[](u64 i) const {
    return start[GS_GPU ? u64(u32(i)) * threads : i * WIDTH];
  }
};

// Deals out scratch memory. The same calls give the same arrays in every launch.
struct Arena {
  char* base;
  u32 thread, threads;
  u64 used;  // bytes for each thread

  template <class T>
  GS_INLINE Array<T> take(u64 length) {
    used = (used + alignof(T) - 1) / alignof(T) * alignof(T);
    Array<T> array = {(T*)(base + used * threads) + thread, threads};
    used += length * sizeof(T);
    return array;
  }

  template <class T>
  GS_INLINE T& place_for(const T&) {
    return take<T>(1)[0];
  }
};

}  // namespace gs
