// Order statistics by counting, which vectorises where a sort would not.
#pragma once

#include <array>
#include <cmath>
#include <utility>

#include "array.h"
#include "program.h"

namespace quantinfer {

// Returns a limit under which about `wanted` of the values lie, or all that are finite.
inline double limit_for(const double* values, int count, int wanted, double guess) {
  constexpr double kLeast = 1e-100, kMost = 1e100;
  double low = 0, high = kInfinity, limit = guess > kLeast && guess < kMost ? guess : 1;
  for (int trial = 0; trial < 64; ++trial) {
    int under = 0;
    for (int row = 0; row < count; row += kLanes) {
      under += __builtin_popcount(less(load(values + row), splat(limit)));
    }
    if (under >= 0.8 * wanted && under <= 1.25 * wanted + 1) return limit;
    (under < wanted ? low : high) = limit;
    if (low >= kMost) return kInfinity;
    if (high <= kLeast) break;
    // Tied rows lie at a scale of their own, so a search that makes no headway strides out.
    const double ratio = wanted / (under + 0.5);
    limit *= trial < 2 ? ratio : std::pow(ratio, 1 << std::min(trial - 1, 12));
    limit = std::clamp(limit, kLeast, kMost);
    if (low > 0 && high < kInfinity && (trial > 1 || limit <= low || limit >= high)) {
      limit = std::sqrt(low * high);
    }
  }
  return high;
}

// Eight grades an octave, from 2^-24 up. A double's bits are nearly its logarithm.
constexpr int kGrades = 256;
inline int grade(double distance) {
  if (!(distance < 0x1p8)) return kGrades - 1;
  return static_cast<int>((bits_of(std::max(distance, 0x1p-24)) - bits_of(0x1p-24)) >> 49);
}

// Returns the distance at which a grade begins. The first also takes all that are less.
inline double least_of_grade(int grade) {
  return from_bits(bits_of(0x1p-24) + (int64_t{grade} << 49));
}

// Lists the indices by their grades, and returns where each grade ends in that list.
inline std::array<int, kGrades> sort_by_grade(const uint16_t* grades, int count, int32_t* order) {
  std::array<int, kGrades> next{};
  for (int k = 0; k < count; ++k) ++next[grades[k]];
  for (int k = 0, first = 0; k < kGrades; ++k) first += std::exchange(next[k], first);
  for (int k = 0; k < count; ++k) order[next[grades[k]]++] = k;
  return next;
}

// A search along a convex, piecewise linear function. The slope rises by `gains[i]` at time
// 1 / `urgencies[i]`. A row whose urgency is not positive is never met.
class LineSearch {
 public:
  Array<double> urgencies, gains;

  void reserve(int count) {
    urgencies.reserve(count);
    gains.reserve(count);
    peaks_.reserve(count / kBlock * kLanes + kLanes);
  }

  // Returns the row at which the slope has risen by `descent`, or -1. `count` is whole vectors.
  int stop(int count, double descent) {
    const Tagger tagger(count);
    for (;;) {
      for (int first = 0; first < count; first += kBlock) find_peak(tagger, first, count);
      const double before = descent;
      for (int passed = 1;; ++passed) {
        Vec top{};
        for (int k = 0; k * kVectors < count; k += kLanes) top = max(top, load(peaks_ + k));
        const double most = greatest(top);
        if (!(most > kNever)) return -1;
        const int row = tagger.index(most);
        if ((descent -= gains[row]) <= 0) return row;
        double* own = urgencies + (row & -kLanes);
        store(own, where(~(1 << row % kLanes), load(own)));
        find_peak(tagger, row & -kBlock, count);
        if (passed % 4) continue;
        const double usual = (before - descent) / passed;
        if (descent > usual * (12 + std::min(count / 24, 400)) || passed > 1000) {
          descent = leap(count, descent, most, 4 * usual);
          break;
        }
      }
    }
  }

 private:
  static constexpr int kVectors = 8, kBlock = kVectors * kLanes;
  static constexpr double kNever = 1e-290, kAtOnce = 1e290;

  void find_peak(const Tagger& tagger, int first, int count) {
    Vec top{};
    for (int row = first; row < std::min(count, first + kBlock); row += kLanes) {
      // A tag would turn an infinity into NaN. The first maximum turns NaN into 0.
      top = max(top, tagger.tag(min(max(load(urgencies + row), Vec{}), splat(kAtOnce)), row));
    }
    store(peaks_ + first / kVectors, top);
  }

  // Passes many rows at once, to within `slack` of the stop. Returns the descent that is left.
  double leap(int count, double descent, double most, double slack) {
    int64_t early = bits_of(2 * most), late = bits_of(kNever), stride = int64_t{1} << 54;
    double gained = 0, too_much = kInfinity;
    while (early - late > 1 && descent - gained > slack && too_much - gained > slack) {
      const int64_t middle = early - std::min(stride, (early - late) / 2);
      if (stride < int64_t{1} << 61) stride *= 2;
      const Vec limit = splat(from_bits(middle));
      Vec total{};
      for (int row = 0; row < count; row += kLanes) {
        total += where(less(limit, load(urgencies + row)), load(gains + row));
      }
      if (const double rise = sum(total); rise < descent) {
        early = middle, gained = rise;
      } else {
        late = middle, too_much = rise;
      }
    }
    if (gained == 0) return descent;
    for (int row = 0; row < count; row += kLanes) {
      const Vec values = load(urgencies + row);
      store(urgencies + row, where(~less(splat(from_bits(early)), values), values));
    }
    return descent - gained;
  }

  Array<double> peaks_;
};

}  // namespace quantinfer
