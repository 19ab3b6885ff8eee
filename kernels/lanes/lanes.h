// Lanes: the one place that knows the target.
//
// A lane advances one trajectory. With GS_VECTOR_BYTES == 0 a lane is a whole thread, and the types
// are plain scalars: that is the GPU, and table-driven methods on the CPU. Otherwise a value holds
// GS_GROUPS vector registers, whose independent instructions hide each other's latency.
//
// Every operation here is exactly rounded, so every target computes the same bits.
#pragma once
#include "generated/target.h"

#ifdef __CUDACC_RTC__
#define GS_GPU 1
#define GS_INLINE __device__ __forceinline__
#define GS_OUTLINE __device__ __forceinline__
#else
#define GS_GPU 0
#define GS_INLINE inline __attribute__((always_inline))
#define GS_OUTLINE inline __attribute__((noinline))
#endif
#define GS_RARELY(condition) __builtin_expect(!!(condition), 0)
#define GS_UNROLL _Pragma("unroll")
#define GS_PRAGMA(text) _Pragma(#text)
#define GS_UNROLL_BY(times) GS_PRAGMA(unroll times)
#define GS_LOOP _Pragma("nounroll")

namespace gs {

using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

#if GS_SINGLE
using Scalar = float;
using ScalarBits = u32;
using ScalarIndex = int;
constexpr int MANTISSA_BITS = 23;
constexpr ScalarBits ONE_BITS = 0x3f800000u;
#else
using Scalar = double;
using ScalarBits = u64;
using ScalarIndex = i64;
constexpr int MANTISSA_BITS = 52;
constexpr ScalarBits ONE_BITS = 0x3ff0000000000000ull;
#endif

// ---- Scalars ----

#if GS_GPU
GS_INLINE double fma(double a, double b, double c) { return __fma_rn(a, b, c); }
GS_INLINE float fma(float a, float b, float c) { return __fmaf_rn(a, b, c); }
GS_INLINE double sqrt(double x) { return __dsqrt_rn(x); }
GS_INLINE float sqrt(float x) { return __fsqrt_rn(x); }
GS_INLINE double floor(double x) { return ::floor(x); }
GS_INLINE float floor(float x) { return ::floorf(x); }
GS_INLINE double abs(double x) { return ::fabs(x); }
GS_INLINE float abs(float x) { return ::fabsf(x); }
GS_INLINE u64 bits(double x) { return __double_as_longlong(x); }
GS_INLINE u32 bits(float x) { return __float_as_uint(x); }
GS_INLINE double from_bits(u64 x) { return __longlong_as_double(x); }
GS_INLINE float from_bits(u32 x) { return __uint_as_float(x); }
GS_INLINE u64 swap_bytes(u64 x) {
  return u64(__byte_perm(u32(x), 0, 0x0123)) << 32 | __byte_perm(u32(x >> 32), 0, 0x0123);
}
GS_INLINE int lowest_bit(u64) { return 0; }  // of a mask
GS_INLINE int trailing_zeros(u32 x) { return __popc(~x & (x - 1)); }
GS_INLINE i64 fetch_add(i64* counter, i64 amount) { return atomicAdd((u64*)counter, u64(amount)); }
GS_INLINE void add_to(u32* counter, u32 amount) { atomicAdd(counter, amount); }
GS_INLINE u32 block_number() { return blockIdx.x; }
template <class T>
GS_INLINE T read_only(const T* address) {
  return __ldg(address);
}
// It wraps every four seconds, so only differences count.
GS_INLINE u32 nanoseconds() {
  u32 now;
  asm volatile("mov.u32 %0, %%globaltimer_lo;" : "=r"(now));
  return now;
}
#else
GS_INLINE double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
GS_INLINE float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
GS_INLINE double sqrt(double x) { return __builtin_sqrt(x); }
GS_INLINE float sqrt(float x) { return __builtin_sqrtf(x); }
GS_INLINE double floor(double x) { return __builtin_floor(x); }
GS_INLINE float floor(float x) { return __builtin_floorf(x); }
GS_INLINE double abs(double x) { return __builtin_fabs(x); }
GS_INLINE float abs(float x) { return __builtin_fabsf(x); }
GS_INLINE u64 bits(double x) { return __builtin_bit_cast(u64, x); }
GS_INLINE u32 bits(float x) { return __builtin_bit_cast(u32, x); }
GS_INLINE double from_bits(u64 x) { return __builtin_bit_cast(double, x); }
GS_INLINE float from_bits(u32 x) { return __builtin_bit_cast(float, x); }
GS_INLINE u64 swap_bytes(u64 x) { return __builtin_bswap64(x); }
GS_INLINE int lowest_bit(u64 x) { return __builtin_ctzll(x); }
GS_INLINE int trailing_zeros(u32 x) { return __builtin_ctz(x); }
// On the CPU, one thread owns a batch and its counters.
GS_INLINE i64 fetch_add(i64* counter, i64 amount) { return (*counter += amount) - amount; }
GS_INLINE void add_to(u32* counter, u32 amount) { *counter += amount; }
GS_INLINE u32 block_number() { return 0; }
template <class T>
GS_INLINE T read_only(const T* address) {
  return *address;
}
GS_INLINE u32 nanoseconds() { return 0; }  // the host keeps the CPU's time, through the budget
#endif

template <class T>
struct Identity {
  using Type = T;
};
template <class T>
using Same = typename Identity<T>::Type;

GS_INLINE bool any(bool mask) { return mask; }
template <class T>
GS_INLINE T select(bool mask, T yes, Same<T> no) {
  return mask ? yes : no;
}
GS_INLINE double widen(double x) { return x; }
GS_INLINE void convert(double x, double& to) { to = x; }
GS_INLINE void convert(double x, float& to) { to = float(x); }

// x = mantissa * 2^exponent with the mantissa in [1, 2), for a positive normal x.
template <class T>
GS_INLINE void split_by_bits(T x, T& mantissa, T& exponent) {
  constexpr ScalarBits BIAS = ONE_BITS >> MANTISSA_BITS, UNIT = ScalarBits(1) << MANTISSA_BITS;
  mantissa = from_bits((bits(x) & (UNIT - 1)) | ONE_BITS);
  exponent =
      from_bits(bits(x) >> MANTISSA_BITS | (ONE_BITS + MANTISSA_BITS * UNIT)) - Scalar(UNIT + BIAS);
}

}  // namespace gs

#if GS_VECTOR_BYTES
#include "lanes/simd.h"
#else

namespace gs {

constexpr int WIDTH = 1;
template <class T>
using Lanes = T;
using Mask = bool;
using Index = int;

GS_INLINE u64 lanes_of(bool mask) { return mask; }
GS_INLINE int count(bool mask) { return mask; }
GS_INLINE bool mask_of(u64 lanes) { return lanes; }
template <class T>
GS_INLINE T lane(T x, int) {
  return x;
}
GS_INLINE i64 lengthen(int x) { return x; }
template <int HIGH>
GS_INLINE u32 half_of(u64 x) {
  return u32(x >> 32 * HIGH);
}
GS_INLINE void split(Scalar x, Scalar& mantissa, Scalar& exponent) {
  split_by_bits(x, mantissa, exponent);
}

}  // namespace gs
#endif

namespace gs {

using Real = Lanes<Scalar>;
using Word = Lanes<u64>;

GS_INLINE double infinity() { return from_bits(0x7ff0000000000000ull); }
GS_INLINE double not_a_number() { return from_bits(0x7ff8000000000000ull); }

template <class T, class From>
GS_INLINE T narrow(From x) {
  T result;
  convert(x, result);
  return result;
}

// These return b if either is NaN.
template <class T>
GS_INLINE T min(T a, Same<T> b) {
  return select(a < b, a, b);
}
template <class T>
GS_INLINE T max(T a, Same<T> b) {
  return select(a > b, a, b);
}

// Between lanes and an array with an item for each.
template <class T>
GS_INLINE Lanes<T> joined(const T (&items)[WIDTH]) {
#if GS_VECTOR_BYTES
  Lanes<T> x;
  __builtin_memcpy(&x, items, sizeof x);
  return x;
#else
  return items[0];
#endif
}
template <class T>
GS_INLINE void spread(Same<Lanes<T>> x, T (&items)[WIDTH]) {
#if GS_VECTOR_BYTES
  __builtin_memcpy(items, &x, sizeof x);
#else
  items[0] = x;
#endif
}

GS_INLINE i64 sum(Lanes<i64> x) {
  i64 items[WIDTH], total = 0;
  spread(x, items);
  GS_UNROLL
  for (i64 item : items) total += item;
  return total;
}

// x + amount in the lanes of the mask, in whichever way is cheapest.
GS_INLINE Real add_where(Mask lanes, Real x, Scalar amount) {
#if GS_VECTOR_BYTES && !GS_AVX512
  return x + select(lanes, Real(amount), 0);
#else
  return select(lanes, x + amount, x);
#endif
}

// Calls visit(lane) for each lane of the mask.
template <class Visit>
GS_INLINE void for_lanes(Mask mask, Visit visit) {
  for (u64 rest = lanes_of(mask); rest; rest &= rest - 1) visit(lowest_bit(rest));
}

}  // namespace gs
