// Rows of a design: dense columns, and for each set of dummies the place of the row's own.
#pragma once

#include "array.h"
#include "program.h"

namespace quantinfer {

class Matrix {
 public:
  void reserve(const Shape& shape, int sets, int rows) {
    // An odd number of cache lines keeps the columns from evicting each other.
    stride_ = (static_cast<size_t>(rows) + 7) / 8 * 8 | 8;
    dense_ = shape.dense, sets_ = sets, nowhere_ = shape.width;
    own_x_.reserve(stride_ * dense_);
    own_places_.reserve(stride_ * sets_);
    x_ = own_x_, places_ = own_places_;
  }

  // Reads the problem's rows where they are. Such a matrix is never written.
  void view(const Problem& problem) {
    stride_ = problem.rows;
    dense_ = problem.shape.dense, sets_ = problem.shape.sets, nowhere_ = problem.shape.width;
    x_ = problem.x, places_ = problem.places;
  }

  const double* column(int j) const { return x_ + j * stride_; }
  const int32_t* places(int set) const { return places_ + set * stride_; }
  // Where the effects of the rows' groups lie in a point.
  const int32_t* effects() const { return places(sets_ - 1); }

  // Copies `count` listed rows to those from `first`.
  void take(int first, const Matrix& from, const int32_t* rows, int count) {
    for (int j = 0; j < dense_; ++j)
      pick(own_x_ + j * stride_ + first, from.column(j), rows, count);
    for (int s = 0; s < sets_; ++s) {
      pick(own_places_ + s * stride_ + first, from.places(s), rows, count);
    }
  }

  // Copies the first rows. `count` is whole vectors.
  void take_first(const Matrix& from, int count) {
    for (int j = 0; j < dense_; ++j) copy(own_x_ + j * stride_, from.column(j), count);
    for (int s = 0; s < sets_; ++s) std::copy_n(from.places(s), count, own_places_ + s * stride_);
  }

  // Empties the rows from `first` up to `last`.
  void clear(int first, int last) {
    for (int row = first; row < last; ++row) {
      for (int j = 0; j < dense_; ++j) own_x_[j * stride_ + row] = 0;
      for (int s = 0; s < sets_; ++s) own_places_[s * stride_ + row] = nowhere_;
    }
  }

  double fitted(int row, const double* point) const {
    double value = 0;
    for (int j = 0; j < dense_; ++j) value += column(j)[row] * point[j];
    for (int s = 0; s < sets_; ++s) value += point[places(s)[row]];
    return value;
  }

  // Writes out the row's terms, and may spoil the entries after them.
  void write_row(int row, double* values, int terms) const {
    for (int j = 0; j < dense_; ++j) values[j] = column(j)[row];
    std::fill(values + dense_, values + terms, 0.0);
    for (int s = 0; s < sets_; ++s) values[places(s)[row]] = 1;
  }

  void add_row(int row, double factor, double* sums) const {
    for (int j = 0; j < dense_; ++j) sums[j] += factor * column(j)[row];
    for (int s = 0; s < sets_; ++s) sums[places(s)[row]] += factor;
  }

  // Calls `visit(first row, fitted values)` for each vector of the first `count` rows.
  template <typename Visit>
  __attribute__((always_inline)) void multiply(const double* point, int count, Visit visit) const {
    int row = 0;
    for (; row + 4 * kLanes <= count; row += 4 * kLanes) multiply_some<4>(point, row, visit);
    for (; row < count; row += kLanes) multiply_some<1>(point, row, visit);
  }

  // Adds the transposed product with one value a row. `count` is whole vectors.
  void add_transposed(const double* values, int count, double* sums) const {
    add_dense_transposed(values, count, sums);
    for (int s = 0; s < sets_; ++s) {
      const int32_t* at = places(s);
      // Neighbours often share a place, and a sum would wait for the one before it.
      const int part = count / kLanes;
      for (int row = 0; row < part; ++row) {
        for (int k = 0; k < kLanes; ++k) sums[at[k * part + row]] += values[k * part + row];
      }
    }
  }

  void add_dense_transposed(const double* values, int count, double* sums) const {
    // Summing by stretches keeps the values in cache and the rounding small.
    constexpr int kStretch = 1024;
    for (int first = 0; first < count; first += kStretch) {
      const int last = std::min(count, first + kStretch);
      int j = 0;
      for (; j + 4 <= dense_; j += 4) add_columns<4>(values, first, last, j, sums);
      for (; j + 2 <= dense_; j += 2) add_columns<2>(values, first, last, j, sums);
      for (; j < dense_; ++j) add_columns<1>(values, first, last, j, sums);
    }
  }

  template <typename T>
  static void pick(T* to, const T* from, const int32_t* rows, int count) {
    for (int k = 0; k < count; ++k) to[k] = from[rows[k]];
  }

 private:
  template <int kVectors, typename Visit>
  __attribute__((always_inline)) void multiply_some(const double* point, int row,
                                                    Visit& visit) const {
    Vec values[kVectors] = {};
    const double* x = x_ + row;
    for (int j = 0; j < dense_; ++j, x += stride_) {
#pragma GCC unroll 4
      for (int k = 0; k < kVectors; ++k) values[k] += point[j] * load(x + k * kLanes);
    }
    for (int s = 0; s < sets_; ++s) {
#pragma GCC unroll 4
      for (int k = 0; k < kVectors; ++k) values[k] += gather(point, places(s) + row + k * kLanes);
    }
#pragma GCC unroll 4
    for (int k = 0; k < kVectors; ++k) visit(row + k * kLanes, values[k]);
  }

  template <int kColumns>
  void add_columns(const double* values, int first, int last, int j, double* sums) const {
    Vec totals[kColumns] = {};
    for (int row = first; row < last; row += kLanes) {
#pragma GCC unroll 4
      for (int k = 0; k < kColumns; ++k)
        totals[k] += load(values + row) * load(column(j + k) + row);
    }
#pragma GCC unroll 4
    for (int k = 0; k < kColumns; ++k) sums[j + k] += sum(totals[k]);
  }

  const double* x_ = nullptr;
  const int32_t* places_ = nullptr;
  size_t stride_ = 0;
  int dense_ = 0, sets_ = 0, nowhere_ = 0;
  Array<double> own_x_;
  Array<int32_t> own_places_;
};

}  // namespace quantinfer
