// Vectors as wide as the instruction set that this library is compiled for.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__AVX2__)
// GCC 12 warns of the values that its own intrinsics leave undefined.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

namespace quantinfer {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Vec = double __attribute__((vector_size(8 * kLanes)));
using Words = int64_t __attribute__((vector_size(8 * kLanes)));
// Clang lowers the alignment of a typedef, but not that of a `using`.
typedef double Unaligned __attribute__((vector_size(8 * kLanes), aligned(8)));
static_assert(alignof(Unaligned) == 8);
// One bit for each lane. A byte would alias every pointer, and so stop loops from keeping them.
using Bits = uint16_t;
constexpr Bits kAllLanes = (1 << kLanes) - 1;

// Rounds up to whole vectors.
constexpr int whole(int count) { return (count + kLanes - 1) & -kLanes; }

inline Vec load(const double* from) { return *reinterpret_cast<const Unaligned*>(from); }
inline void store(double* to, Vec values) { *reinterpret_cast<Unaligned*>(to) = values; }
inline Vec splat(double value) { return value - Vec{}; }
inline Vec abs(Vec values) { return Vec(Words(values) & INT64_MAX); }

inline Words lane_numbers() {
  Words numbers{};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

inline Vec gather(const double* from, const int32_t* places) {
#if defined(__AVX512F__)
  return Vec{from[places[0]], from[places[1]], from[places[2]], from[places[3]],
             from[places[4]], from[places[5]], from[places[6]], from[places[7]]};
#elif defined(__AVX2__)
  return Vec{from[places[0]], from[places[1]], from[places[2]], from[places[3]]};
#else
  return Vec{from[places[0]], from[places[1]]};
#endif
}

#if defined(__AVX512F__)

inline Vec max(Vec a, Vec b) { return _mm512_max_pd(a, b); }
inline Vec min(Vec a, Vec b) { return _mm512_min_pd(a, b); }
inline Bits less(Vec a, Vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
inline Vec root(Vec values) { return _mm512_sqrt_pd(values); }
inline Vec where(Bits lanes, Vec values) { return _mm512_maskz_mov_pd(lanes, values); }
inline double sum(Vec values) { return _mm512_reduce_add_pd(values); }
inline double greatest(Vec values) { return _mm512_reduce_max_pd(values); }

#else

inline Vec max(Vec a, Vec b) { return a > b ? a : b; }
inline Vec min(Vec a, Vec b) { return a < b ? a : b; }

inline Bits less(Vec a, Vec b) {
#if defined(__AVX2__)
  return _mm256_movemask_pd(Vec(a < b));
#else
  return (a[0] < b[0]) | (a[1] < b[1]) << 1;
#endif
}

inline Vec root(Vec values) {
  for (int lane = 0; lane < kLanes; ++lane) values[lane] = __builtin_sqrt(values[lane]);
  return values;
}

inline Vec where(Bits lanes, Vec values) {
  return Vec(Words(values) & ((lanes & (1 << lane_numbers())) != 0));
}

inline double sum(Vec values) {
  double total = values[0];
  for (int lane = 1; lane < kLanes; ++lane) total += values[lane];
  return total;
}

inline double greatest(Vec values) {
  double most = values[0];
  for (int lane = 1; lane < kLanes; ++lane) most = values[lane] > most ? values[lane] : most;
  return most;
}

#endif

// Appends the rows that are marked in the vector from row `first`. May write a whole vector.
inline int32_t* append(int32_t* list, Bits lanes, int first) {
#if defined(__AVX512F__)
  __m256i rows =
      _mm256_add_epi32(_mm256_set1_epi32(first), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(list), _mm256_maskz_compress_epi32(lanes, rows));
  return list + __builtin_popcount(lanes);
#else
  for (unsigned left = lanes; left; left &= left - 1) *list++ = first + __builtin_ctz(left);
  return list;
#endif
}

inline int64_t bits_of(double value) {
  int64_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

inline double from_bits(int64_t bits) {
  double value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

// Writes each value's index over its last bits, so that one maximum finds both. That confuses only
// values within rounding of each other.
class Tagger {
 public:
  explicit Tagger(int count) : mask_((int64_t{2} << (31 - __builtin_clz(count | 1))) - 1) {}
  Vec tag(Vec values, int first) const {
    return Vec((Words(values) & ~mask_) | (lane_numbers() + first));
  }
  int index(double tagged) const { return static_cast<int>(bits_of(tagged) & mask_); }

 private:
  int64_t mask_;
};

}  // namespace quantinfer
