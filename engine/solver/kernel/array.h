// Aligned memory that is kept from one fit to the next.
#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <new>

#include "simd.h"

namespace quantinfer {

template <typename T>
class Array {
 public:
  // Makes room for `count` values and a vector more. What was there may be lost. Pages that are
  // never written cost nothing, so room for the worst case is cheap.
  void reserve(size_t count) {
    if (count + kLanes <= capacity_) return;
    values_.reset(static_cast<T*>(::operator new((count + kLanes) * sizeof(T), kAlignment)));
    capacity_ = count + kLanes;
  }

  void fill(size_t count, T value) {
    reserve(count);
    std::fill_n(values_.get(), count + kLanes, value);
  }

  operator T*() { return values_.get(); }
  operator const T*() const { return values_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Release {
    void operator()(T* values) const { ::operator delete(values, kAlignment); }
  };
  std::unique_ptr<T, Release> values_;
  size_t capacity_ = 0;
};

inline double dot(const double* a, const double* b, int count) {
  double total = 0;
  for (int i = 0; i < count; ++i) total += a[i] * b[i];
  return total;
}

// Adds a multiple of one vector to another, up to the end of the last whole vector.
inline void add_scaled(double* to, double factor, const double* from, int count) {
  for (int i = 0; i < count; i += kLanes) store(to + i, load(to + i) + factor * load(from + i));
}

inline void copy(double* to, const double* from, int count) {
  for (int i = 0; i < count; i += kLanes) store(to + i, load(from + i));
}

}  // namespace quantinfer
