// The SIMD half of lanes.h, on clang's portable vector types.
#pragma once

namespace gs {

constexpr int GROUP = GS_VECTOR_BYTES / sizeof(Scalar);
constexpr int WIDTH = GROUP * GS_GROUPS;
static_assert(WIDTH <= 64, "lanes_of gives each lane a bit");

template <class T>
using Vector = T __attribute__((ext_vector_type(GROUP)));

// Repeats a statement for each group g. Thousands of tiny loops would triple the compile time.
#define GS_GROUP(number, ...)         \
  if constexpr (number < GS_GROUPS) { \
    constexpr int g = number;         \
    __VA_ARGS__;                      \
  }
#define GS_EACH_GROUP(...) \
  GS_GROUP(0, __VA_ARGS__) \
  GS_GROUP(1, __VA_ARGS__) GS_GROUP(2, __VA_ARGS__) GS_GROUP(3, __VA_ARGS__)
#define GS_GROUPWISE(Result, expression) \
  Result r;                              \
  GS_EACH_GROUP(r.v[g] = expression)     \
  return r

#if defined(__AVX512F__) && GS_VECTOR_BYTES == 64
#define GS_AVX512 1
// A lane of a mask is a bit in a mask register.
using Flags = Vector<bool>;
#define GS_IS_SET(flags) (flags)
#else
#define GS_AVX512 0
// A lane of a mask is all ones or all zeros. Blends read only its sign.
using Flags = Vector<ScalarIndex>;
#define GS_IS_SET(flags) (flags < 0)
#endif
#define GS_FLAGS(test) __builtin_convertvector(test, Flags)

GS_INLINE u32 lanes_of(Flags flags) {
  Vector<bool> packed = __builtin_convertvector(GS_IS_SET(flags), Vector<bool>);
  u32 lanes = 0;
  __builtin_memcpy(&lanes, &packed, sizeof packed);
  return lanes & ((1u << GROUP) - 1);
}

struct Mask {
  Flags v[GS_GROUPS];

  Mask() = default;
  GS_INLINE Mask(bool all) { GS_EACH_GROUP(v[g] = GS_FLAGS(Vector<int>(all) != 0)) }
  friend GS_INLINE Mask operator&(const Mask& a, const Mask& b) {
    GS_GROUPWISE(Mask, GS_FLAGS(GS_IS_SET(a.v[g]) & GS_IS_SET(b.v[g])));
  }
  friend GS_INLINE Mask operator|(const Mask& a, const Mask& b) {
    GS_GROUPWISE(Mask, GS_FLAGS(GS_IS_SET(a.v[g]) | GS_IS_SET(b.v[g])));
  }
  friend GS_INLINE Mask operator!(const Mask& a) {
    GS_GROUPWISE(Mask, GS_FLAGS(~GS_IS_SET(a.v[g])));
  }
};

#define GS_OPERATOR(op)                                                \
  friend GS_INLINE Lanes operator op(const Lanes& a, const Lanes& b) { \
    GS_GROUPWISE(Lanes, a.v[g] op b.v[g]);                             \
  }
#define GS_COMPARISON(op)                                             \
  friend GS_INLINE Mask operator op(const Lanes& a, const Lanes& b) { \
    GS_GROUPWISE(Mask, GS_FLAGS(a.v[g] op b.v[g]));                   \
  }
#define GS_FUNCTION(name)                                      \
  friend GS_INLINE Lanes name(const Lanes& a) {                \
    GS_GROUPWISE(Lanes, __builtin_elementwise_##name(a.v[g])); \
  }

template <class T>
struct Lanes {
  Vector<T> v[GS_GROUPS];

  Lanes() = default;
  GS_INLINE Lanes(T x){GS_EACH_GROUP(v[g] = x)}  // clang-format off
  GS_OPERATOR(+) GS_OPERATOR(-) GS_OPERATOR(*) GS_OPERATOR(/)
  GS_OPERATOR(&) GS_OPERATOR(|) GS_OPERATOR(^) GS_OPERATOR(<<) GS_OPERATOR(>>)
  GS_COMPARISON(<) GS_COMPARISON(<=) GS_COMPARISON(>) GS_COMPARISON(>=)
  GS_COMPARISON(==) GS_COMPARISON(!=)
  GS_FUNCTION(sqrt) GS_FUNCTION(floor) GS_FUNCTION(abs)
  friend GS_INLINE Lanes operator-(Lanes a) { GS_GROUPWISE(Lanes, -a.v[g]); }
  // clang-format on
  friend GS_INLINE Lanes fma(const Lanes& a, const Lanes& b, const Lanes& c) {
    GS_GROUPWISE(Lanes, __builtin_elementwise_fma(a.v[g], b.v[g], c.v[g]));
  }
};

using Index = Lanes<ScalarIndex>;

template <class To, class From>
GS_INLINE Lanes<To> converted(Lanes<From> x) {
  GS_GROUPWISE(Lanes<To>, __builtin_convertvector(x.v[g], Vector<To>));
}
GS_INLINE Lanes<u64> bits(Lanes<double> x) { return __builtin_bit_cast(Lanes<u64>, x); }
GS_INLINE Lanes<u32> bits(Lanes<float> x) { return __builtin_bit_cast(Lanes<u32>, x); }
GS_INLINE Lanes<double> from_bits(Lanes<u64> x) { return __builtin_bit_cast(Lanes<double>, x); }
GS_INLINE Lanes<float> from_bits(Lanes<u32> x) { return __builtin_bit_cast(Lanes<float>, x); }
GS_INLINE Lanes<double> widen(Lanes<Scalar> x) { return converted<double>(x); }
GS_INLINE void convert(Lanes<double> x, Lanes<Scalar>& to) { to = converted<Scalar>(x); }
#if GS_SINGLE
GS_INLINE Lanes<double> widen(Lanes<double> x) { return x; }
GS_INLINE void convert(Lanes<double> x, Lanes<double>& to) { to = x; }
#endif
GS_INLINE Lanes<i64> lengthen(Index x) { return converted<i64>(x); }

template <int HIGH>
GS_INLINE Vector<u32> half_of(Vector<u64> x) {
#if GS_AVX512 && GS_SINGLE
  Vector<u32> order = Vector<u32>{0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30} + HIGH;
  asm("" : "+v"(order));  // if the compiler sees the order, it takes five operations for this one
  return __builtin_ia32_vpermi2vard512((Vector<int>)x.lo, order, (Vector<int>)x.hi);
#else
  return __builtin_convertvector(x >> 32 * HIGH, Vector<u32>);
#endif
}
template <int HIGH>
GS_INLINE Lanes<u32> half_of(const Lanes<u64>& x) {
  GS_GROUPWISE(Lanes<u32>, half_of<HIGH>(x.v[g]));
}

GS_INLINE Vector<u64> swap_bytes(Vector<u64> x) {
  GS_UNROLL
  for (int i = 0; i < GROUP; ++i) x[i] = swap_bytes(x[i]);
  return x;
}
GS_INLINE Lanes<u64> swap_bytes(const Lanes<u64>& x) {
  GS_GROUPWISE(Lanes<u64>, swap_bytes(x.v[g]));
}

template <class T>
GS_INLINE Lanes<T> select(const Mask& mask, const Lanes<T>& yes, const Same<Lanes<T>>& no) {
  using Test = decltype(yes.v[0] == no.v[0]);
  GS_GROUPWISE(Lanes<T>,
               __builtin_convertvector(GS_IS_SET(mask.v[g]), Test) != 0 ? yes.v[g] : no.v[g]);
}

GS_INLINE u64 lanes_of(const Mask& mask) {
  u64 all = 0;
  GS_EACH_GROUP(all |= u64(lanes_of(mask.v[g])) << g * GROUP)
  return all;
}

GS_INLINE bool any(const Mask& mask) {
  Flags all = mask.v[0];
  GS_EACH_GROUP(all |= mask.v[g])
  return lanes_of(all);
}

GS_INLINE int count(const Mask& mask) { return __builtin_popcountll(lanes_of(mask)); }

#if GS_AVX512 && !GS_SINGLE
GS_INLINE Lanes<u64> xor3(const Lanes<u64>& a, const Lanes<u64>& b, const Lanes<u64>& c) {
  GS_GROUPWISE(Lanes<u64>, __builtin_ia32_pternlogq512_mask(a.v[g], b.v[g], c.v[g], 0x96, 0xff));
}
#endif

// The inverse of lanes_of.
GS_INLINE Mask mask_of(u64 lanes) {
  static constexpr ScalarIndex BITS[] = {1,   2,   4,    8,    16,   32,   64,    128,
                                         256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
  Vector<ScalarIndex> each;
  __builtin_memcpy(&each, BITS, sizeof each);
  GS_GROUPWISE(Mask, GS_FLAGS((each & ScalarIndex(lanes >> g * GROUP)) != 0));
}

// Takes a copy, so that indexing does not force the original out of registers.
template <class T>
GS_INLINE T lane(Lanes<T> x, int index) {
  T items[WIDTH];
  __builtin_memcpy(items, &x, sizeof items);
  return items[index];
}

// Lane i of rows[places[i]].
template <class T>
GS_INLINE Lanes<T> gather(const Lanes<T>* rows, Index places) {
  Lanes<T> r;
#if GS_AVX512 && !GS_SINGLE
  GS_EACH_GROUP(r.v[g] = __builtin_ia32_gatherdiv8df(
                    Vector<T>(0), &rows->v[g],
                    places.v[g] * WIDTH + Vector<i64>{0, 1, 2, 3, 4, 5, 6, 7}, 0xff, sizeof(T)))
#else
  GS_UNROLL
  for (int i = 0; i < GROUP; ++i) {
    GS_EACH_GROUP(r.v[g][i] = ((const T*)&rows[places.v[g][i]].v[g])[i])
  }
#endif
  return r;
}

#if GS_AVX512
GS_INLINE void split(Lanes<Scalar> x, Lanes<Scalar>& mantissa, Lanes<Scalar>& exponent){
#if GS_SINGLE
    GS_EACH_GROUP(mantissa.v[g] = __builtin_ia32_getmantps512_mask(x.v[g], 0, x.v[g], 0xffff, 4),
                  exponent.v[g] = __builtin_ia32_getexpps512_mask(x.v[g], x.v[g], 0xffff, 4))
#else
    GS_EACH_GROUP(mantissa.v[g] = __builtin_ia32_getmantpd512_mask(x.v[g], 0, x.v[g], 0xff, 4),
                  exponent.v[g] = __builtin_ia32_getexppd512_mask(x.v[g], x.v[g], 0xff, 4))
#endif
}
#else
GS_INLINE void split(Lanes<Scalar> x, Lanes<Scalar>& mantissa, Lanes<Scalar>& exponent) {
  split_by_bits(x, mantissa, exponent);
}
#endif

}  // namespace gs
