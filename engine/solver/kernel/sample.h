// The rows of a problem that have weight, and their totals.
#pragma once

#include <cmath>

#include "matrix.h"

namespace quantinfer {

// Rows up to a whole vector, of which any that are spare have no weight.
struct Rows {
  Matrix x;
  Array<double> y, weights;
  // Outcomes moved apart, so that only the rows of a basis lie on its fit.
  Array<double> nudged;
  // A move of length 1 (see `Sample::length`) changes the row's fit by at most 1 / nearness.
  Array<double> nearness;

  void reserve(int count) {
    for (Array<double>* values : {&y, &weights, &nudged, &nearness}) values->reserve(count);
  }
};

class Sample : public Rows {
 public:
  Shape shape{};
  int count = 0;  // whole vectors
  int live = 0;
  double weight = 0;
  Array<double> sums;  // of the weighted columns
  const double* tie_break = nullptr;

  void read(const Problem& problem, const double* factors, double nudge) {
    shape = problem.shape, tie_break = problem.tie_break, given_ = problem.weights;
    ids_.reserve(problem.rows);
    int kept = 0;
    for (int row = 0; row < problem.rows; ++row) {
      ids_[kept] = row;
      kept += (factors ? factors[row] * given_[row] : given_[row]) > 0;
    }
    kept_ = kept, count = whole(kept);
    Matrix all;
    all.view(problem);
    if (count <= problem.rows && (kept == 0 || ids_[kept - 1] == kept - 1)) {
      x.view(problem);
    } else {
      x.reserve(shape, shape.sets, count);
      x.take(0, all, ids_, kept);
      x.clear(kept, count);
    }
    reserve(count);
    for (int row = 0; row < kept; ++row) {
      y[row] = problem.y[ids_[row]];
      nudged[row] = y[row] + (1 + std::abs(y[row])) * nudge * scatter(ids_[row]);
    }
    for (int row = kept; row < count; ++row) y[row] = nudged[row] = weights[row] = 0;
    weigh(factors);
    measure();
  }

  // Multiplies the problem's weights by other factors, and keeps the rows.
  void weigh(const double* factors) {
    Matrix::pick<double>(weights, given_, ids_, kept_);
    for (int row = 0; factors && row < kept_; ++row) weights[row] *= factors[ids_[row]];
    Vec total{};
    live = 0;
    for (int row = 0; row < count; row += kLanes) {
      total += load(weights + row);
      live += __builtin_popcount(less(Vec{}, load(weights + row)));
    }
    weight = sum(total);
    sums.fill(shape.width, 0);
    x.add_transposed(weights, count, sums);
  }

  // The greatest of the dense coefficients' move and each other entry's, in its own unit.
  double length(const double* from, const double* to) const {
    double squares = 0, most = 0;
    for (int j = 0; j < shape.dense; ++j) squares += (to[j] - from[j]) * (to[j] - from[j]);
    for (int j = shape.dense; j < shape.width; ++j) {
      most = std::max(most, std::abs(to[j] - from[j]) * stiffness_[j]);
    }
    return std::max(std::sqrt(squares), most);
  }

 private:
  // A hash of the row gives numbers with no linear pattern for a design to reproduce.
  static double scatter(uint32_t row) {
    uint32_t state = (row + 1) * 0x9E3779B1u;
    state = (state ^ (state >> 15)) * 0x85EBCA6Bu;
    state = (state ^ (state >> 15)) * 0xC2B2AE35u;
    return static_cast<int32_t>(state) * 0x1p-32;
  }

  void measure() {
    // Any units are safe. In these, the effect that moves most moves about as far as the rest.
    const double unit = 2.5 / std::sqrt(shape.dense + 1.0);
    stiffness_.fill(shape.width, 0);
    spans_.fill(shape.width, 0);
    for (int j = shape.dense; j < shape.width; ++j) {
      if (sums[j] > 0)
        spans_[j] = unit * std::sqrt(weight / sums[j]), stiffness_[j] = 1 / spans_[j];
    }
    for (int row = 0; row < count; row += kLanes) {
      Vec reach{};
      for (int j = 0; j < shape.dense; ++j)
        reach += load(x.column(j) + row) * load(x.column(j) + row);
      reach = root(reach);
      for (int s = 0; s < shape.sets; ++s) reach += gather(spans_, x.places(s) + row);
      store(nearness + row, 1 / (reach + 1e-30));
    }
  }

  const double* given_ = nullptr;
  int kept_ = 0;
  Array<int32_t> ids_;
  Array<double> spans_, stiffness_;
};

}  // namespace quantinfer
