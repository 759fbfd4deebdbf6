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
  // Makes room for `count` values and two vectors more. What was there may be lost. Pages that are
  // never written cost nothing, so room for the worst case is cheap.
  void reserve(size_t count) {
    if (__builtin_expect(count + 2 * kLanes > capacity_, false)) grow(count + 2 * kLanes);
  }

  void fill(size_t count, T value) {
    reserve(count);
    // Most arrays are a vector or two, for which a call to memset takes longer than the writing.
    typedef T Some __attribute__((vector_size(kLanes * sizeof(T)), aligned(sizeof(T))));
    T* values = values_.get();
    for (size_t k = 0; k < count + kLanes; k += kLanes) {
      *reinterpret_cast<Some*>(values + k) = value - Some{};
    }
  }

  operator T*() { return values_.get(); }
  operator const T*() const { return values_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Release {
    void operator()(T* values) const { ::operator delete(values, kAlignment); }
  };

  __attribute__((noinline)) void grow(size_t count) {
    values_.reset(static_cast<T*>(::operator new(count * sizeof(T), kAlignment)));
    capacity_ = count;
  }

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
