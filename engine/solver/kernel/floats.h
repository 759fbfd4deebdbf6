// Vectors of single precision, in which each lane belongs to a program of its own.
#pragma once

#include <type_traits>

#include "simd.h"

namespace quantinfer {

constexpr int kTile = 2 * kLanes;

using Floats = float __attribute__((vector_size(4 * kTile)));
using Half = float __attribute__((vector_size(4 * kLanes)));
// Also the result of a comparison, with every bit set in the lanes where it holds.
using Ints = int32_t __attribute__((vector_size(4 * kTile)));

// Only a float asks for single precision.
template <typename T, typename = std::enable_if_t<std::is_same_v<T, float>>>
Floats splat(T value) {
  return value - Floats{};
}
inline Floats abs(Floats values) { return Floats(Ints(values) & INT32_MAX); }

// Where either value is NaN, these give the second.
#if defined(__AVX512F__)
inline Floats max(Floats a, Floats b) { return _mm512_max_ps(a, b); }
inline Floats min(Floats a, Floats b) { return _mm512_min_ps(a, b); }
#else
inline Floats max(Floats a, Floats b) { return a > b ? a : b; }
inline Floats min(Floats a, Floats b) { return a < b ? a : b; }
#endif

// Takes each lane from the vector that it names.
inline Floats gather(const Floats* from, Ints places) {
#if defined(__AVX512F__)
  const Ints lanes{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return _mm512_i32gather_ps(__m512i(places * kTile + lanes), from, 4);
#elif defined(__AVX2__)
  const Ints lanes{0, 1, 2, 3, 4, 5, 6, 7};
  return _mm256_i32gather_ps(reinterpret_cast<const float*>(from), __m256i(places * kTile + lanes),
                             4);
#else
  return Floats{from[places[0]][0], from[places[1]][1], from[places[2]][2], from[places[3]][3]};
#endif
}

// Returns one bit for each lane of a comparison.
inline Bits marked(Ints lanes) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask(__m512i(lanes));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(__m256(lanes));
#else
  return (lanes[0] & 1) | (lanes[1] & 2) | (lanes[2] & 4) | (lanes[3] & 8);
#endif
}

// Returns the lanes from `first`, in double precision.
inline Vec widened(const Floats& values, int first) {
  Half half;
  std::memcpy(&half, reinterpret_cast<const float*>(&values) + first, sizeof half);
  return __builtin_convertvector(half, Vec);
}

// Sets the lanes from `first`.
inline void narrow(Vec from, Floats& values, int first) {
  const Half half = __builtin_convertvector(from, Half);
  std::memcpy(reinterpret_cast<float*>(&values) + first, &half, sizeof half);
}

// Passes over any NaN.
inline double greatest(Floats values) {
  values = max(values, Floats{});
  return greatest(max(widened(values, 0), widened(values, kLanes)));
}

}  // namespace quantinfer
