// Curves in vector lanes. Each helper also takes a plain number, as a vector of one lane.
//
// This file is compiled for several instruction sets. So everything has internal linkage and
// nothing comes from the standard library's templates, whose copies the linker would merge.
#pragma once

#include <cfloat>
#include <cstdint>
#if SMOOTHAX_VECTOR_BYTES >= 32
#include <immintrin.h>
#endif

namespace smoothax {
namespace {

#define SMOOTHAX_INLINE inline __attribute__((always_inline))

using Real = SMOOTHAX_REAL;
using Vector = Real __attribute__((vector_size(SMOOTHAX_VECTOR_BYTES)));
using Mask = decltype(Vector{} < Vector{});

constexpr bool kDouble = sizeof(Real) == 8;
constexpr Real kTiny = kDouble ? DBL_MIN : FLT_MIN;
constexpr Real kNaN = __builtin_nan("");
template <class V>
constexpr int kLanes = sizeof(V) / sizeof(Real);

template <class V>
SMOOTHAX_INLINE V splat(Real x) {
  return x - V{};
}

SMOOTHAX_INLINE Real lane(Real x, int) { return x; }
SMOOTHAX_INLINE Real lane(Vector x, int i) { return x[i]; }
SMOOTHAX_INLINE void set_lane(Real& x, int, Real value) { x = value; }
SMOOTHAX_INLINE void set_lane(Vector& x, int i, Real value) { x[i] = value; }

SMOOTHAX_INLINE bool any(bool x) { return x; }
SMOOTHAX_INLINE bool any(Mask x) {
#if SMOOTHAX_VECTOR_BYTES == 64
  return _mm512_test_epi32_mask((__m512i)x, (__m512i)x);
#else
  bool found = false;
  for (int i = 0; i < kLanes<Vector>; ++i) found |= x[i] != 0;
  return found;
#endif
}

SMOOTHAX_INLINE Real square_root(Real x) {
  return kDouble ? __builtin_sqrt(x) : __builtin_sqrtf(x);
}
SMOOTHAX_INLINE Vector square_root(Vector x) {
#if SMOOTHAX_VECTOR_BYTES == 64
  return kDouble ? (Vector)_mm512_maskz_sqrt_pd(-1, (__m512d)x)
                 : (Vector)_mm512_maskz_sqrt_ps(-1, (__m512)x);
#elif SMOOTHAX_VECTOR_BYTES == 32
  return kDouble ? (Vector)_mm256_sqrt_pd((__m256d)x) : (Vector)_mm256_sqrt_ps((__m256)x);
#else
  for (int i = 0; i < kLanes<Vector>; ++i) x[i] = square_root(x[i]);
  return x;
#endif
}

// Scales a positive x into [1, 2) and returns the power of two that was taken out.
SMOOTHAX_INLINE Vector take_exponent(Vector& x) {
  constexpr int digits = (kDouble ? DBL_MANT_DIG : FLT_MANT_DIG) - 1;
  const Mask one = (Mask)splat<Vector>(1), unit = (Mask{} + 1) << digits;
  const Mask bits = (Mask)x;
  x = (Vector)((bits & (unit - 1)) | one);
  // Written into the mantissa of 2^digits, the exponent reads as a float.
  const Vector large = splat<Vector>(Real(int64_t{1} << digits));
  const Mask biased = (bits >> digits) & (kDouble ? 0x7ff : 0xff);
  return (Vector)(biased | (Mask)large) - (Vector)((one >> digits) | (Mask)large);
}
SMOOTHAX_INLINE Real take_exponent(Real& x) {
  Vector wide = splat<Vector>(x);
  const Real exponent = take_exponent(wide)[0];
  x = wide[0];
  return exponent;
}

// A compensated sum, whose error does not grow with the number of terms.
template <class V>
struct Sum {
  V total{}, lost{};
  SMOOTHAX_INLINE void add(V term) {
    term -= lost;
    const V next = total + term;
    lost = (next - total) - term;
    total = next;
  }
};

#ifdef __clang__
#define SMOOTHAX_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SMOOTHAX_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

// Interleaves two vectors within each 16 bytes, which takes one instruction on every target.
template <class V>
SMOOTHAX_INLINE void interleave(V a, V b, V& low, V& high) {
  if constexpr (kLanes<V> == 2) {
    low = SMOOTHAX_SHUFFLE(a, b, 0, 2), high = SMOOTHAX_SHUFFLE(a, b, 1, 3);
  } else if constexpr (kLanes<V> == 16) {
    low = SMOOTHAX_SHUFFLE(a, b, 0, 16, 1, 17, 4, 20, 5, 21, 8, 24, 9, 25, 12, 28, 13, 29);
    high = SMOOTHAX_SHUFFLE(a, b, 2, 18, 3, 19, 6, 22, 7, 23, 10, 26, 11, 27, 14, 30, 15, 31);
  } else if constexpr (kLanes<V> == 8 && kDouble) {
    low = SMOOTHAX_SHUFFLE(a, b, 0, 8, 2, 10, 4, 12, 6, 14);
    high = SMOOTHAX_SHUFFLE(a, b, 1, 9, 3, 11, 5, 13, 7, 15);
  } else if constexpr (kLanes<V> == 8) {
    low = SMOOTHAX_SHUFFLE(a, b, 0, 8, 1, 9, 4, 12, 5, 13);
    high = SMOOTHAX_SHUFFLE(a, b, 2, 10, 3, 11, 6, 14, 7, 15);
  } else if constexpr (kDouble) {
    low = SMOOTHAX_SHUFFLE(a, b, 0, 4, 2, 6), high = SMOOTHAX_SHUFFLE(a, b, 1, 5, 3, 7);
  } else {
    low = SMOOTHAX_SHUFFLE(a, b, 0, 4, 1, 5), high = SMOOTHAX_SHUFFLE(a, b, 2, 6, 3, 7);
  }
}

// The points of one curve that fit in 16 bytes. Loads and stores move these halves across a wider
// vector for free, where shuffles would be slow.
constexpr int kPart = 16 / sizeof(Real);
using Part = Real __attribute__((vector_size(16)));

// A curve may start at any address, and only a copy of its bytes promises no alignment.
SMOOTHAX_INLINE Part load_part(const Real* from) {
  Part part;
  __builtin_memcpy(&part, from, sizeof(Part));
  return part;
}
SMOOTHAX_INLINE void store_part(Part part, Real* to) { __builtin_memcpy(to, &part, sizeof(Part)); }

SMOOTHAX_INLINE Vector load_parts(const Real* const* rows, int64_t j) {
  const Part low = load_part(rows[0] + j);
#if SMOOTHAX_VECTOR_BYTES == 64
  __m512 all = _mm512_zextps128_ps512((__m128)low);
  all = _mm512_insertf32x4(all, (__m128)load_part(rows[kPart] + j), 1);
  all = _mm512_insertf32x4(all, (__m128)load_part(rows[2 * kPart] + j), 2);
  return (Vector)_mm512_insertf32x4(all, (__m128)load_part(rows[3 * kPart] + j), 3);
#elif SMOOTHAX_VECTOR_BYTES == 32
  const Part high = load_part(rows[kPart] + j);
  return (Vector)_mm256_set_m128((__m128)high, (__m128)low);
#else
  return low;
#endif
}

SMOOTHAX_INLINE void store_parts(Vector v, Real* const* rows, int64_t j) {
#if SMOOTHAX_VECTOR_BYTES == 64
  store_part((Part)_mm512_maskz_extractf32x4_ps(-1, (__m512)v, 0), rows[0] + j);
  store_part((Part)_mm512_maskz_extractf32x4_ps(-1, (__m512)v, 1), rows[kPart] + j);
  store_part((Part)_mm512_maskz_extractf32x4_ps(-1, (__m512)v, 2), rows[2 * kPart] + j);
  store_part((Part)_mm512_maskz_extractf32x4_ps(-1, (__m512)v, 3), rows[3 * kPart] + j);
#elif SMOOTHAX_VECTOR_BYTES == 32
  store_part((Part)_mm256_castps256_ps128((__m256)v), rows[0] + j);
  store_part((Part)_mm256_extractf128_ps((__m256)v, 1), rows[kPart] + j);
#else
  store_part(v, rows[0] + j);
#endif
}

// Transposes the square matrices that kPart vectors hold in each 16 bytes.
SMOOTHAX_INLINE void transpose(Vector* v) {
  for (int round = 1; round < kPart; round *= 2) {
    Vector next[kPart];
    for (int i = 0; i < kPart / 2; ++i)
      interleave(v[i], v[i + kPart / 2], next[2 * i], next[2 * i + 1]);
    for (int i = 0; i < kPart; ++i) v[i] = next[i];
  }
}

// tile[j][i] = rows[i][j]. Returns whether any entry is NaN.
template <class V>
bool gather(const Real* const* __restrict rows, int64_t size, V* __restrict tile) {
  constexpr int n = kLanes<V>;
  decltype(V{} < V{}) nan{};
  int64_t j = 0;
  if constexpr (n > 1) {
    for (; j + kPart <= size; j += kPart) {
      V block[kPart];
      for (int i = 0; i < kPart; ++i) block[i] = load_parts(rows + i, j);
      transpose(block);
      for (int i = 0; i < kPart; ++i) tile[j + i] = block[i], nan |= block[i] != block[i];
    }
  }
  for (j = n > 1 ? size - size % kPart : 0; j < size; ++j) {
    V entry{};
    for (int i = 0; i < n; ++i) set_lane(entry, i, rows[i][j]);
    tile[j] = entry, nan |= entry != entry;
  }
  return any(nan);
}

// rows[i][j] = tile[j][i].
template <class V>
void scatter(const V* __restrict tile, int64_t size, Real* const* __restrict rows) {
  constexpr int n = kLanes<V>;
  int64_t j = 0;
  if constexpr (n > 1) {
    for (; j + kPart <= size; j += kPart) {
      V block[kPart];
      for (int i = 0; i < kPart; ++i) block[i] = tile[j + i];
      transpose(block);
      for (int i = 0; i < kPart; ++i) store_parts(block[i], rows + i, j);
    }
  }
  for (j = n > 1 ? size - size % kPart : 0; j < size; ++j) {
    for (int i = 0; i < n; ++i) rows[i][j] = lane(tile[j], i);
  }
}

// The same two for curves that lie side by side: tile[j][i] is rows[i][j · stride]. Each point is
// in a cache line of its own, so the lines are asked for well ahead.
constexpr int kAhead = 16;

template <class V>
bool gather_across(const Real* const* rows, int64_t stride, int64_t size, V* __restrict tile) {
  const bool adjacent = rows[kLanes<V> - 1] == rows[0] + kLanes<V> - 1;
  decltype(V{} < V{}) nan{};
  for (int64_t j = 0; j < size; ++j) {
    V entry{};
    if (j + kAhead < size) __builtin_prefetch(rows[kLanes<V> - 1] + (j + kAhead) * stride);
    if (adjacent) __builtin_memcpy(&entry, rows[0] + j * stride, sizeof(V));
    for (int i = 0; !adjacent && i < kLanes<V>; ++i) set_lane(entry, i, rows[i][j * stride]);
    tile[j] = entry, nan |= entry != entry;
  }
  return any(nan);
}

template <class V>
void scatter_across(const V* __restrict tile, int64_t stride, int64_t size, Real* const* rows) {
  const bool adjacent = rows[kLanes<V> - 1] == rows[0] + kLanes<V> - 1;
  for (int64_t j = 0; j < size; ++j) {
    if (j + kAhead < size) __builtin_prefetch(rows[kLanes<V> - 1] + (j + kAhead) * stride, 1);
    if (adjacent) __builtin_memcpy(rows[0] + j * stride, tile + j, sizeof(V));
    for (int i = 0; !adjacent && i < kLanes<V>; ++i) rows[i][j * stride] = lane(tile[j], i);
  }
}

}  // namespace
}  // namespace smoothax
