// The objective's curvature at an anchor, estimated from the rows nearest to it.
#pragma once

#include "screen.h"
#include "selection.h"

namespace quantinfer {

class Curvature {
 public:
  double density = 0;     // of the residuals at zero
  double spacing = 0;     // between the distances of neighbouring rows
  Array<double> inverse;  // for the dense columns and a unit of weight; rows of whole vectors

  // Without `full`, the density is taken to be the same on every row.
  void estimate(Screen& screen, bool full) {
    const Sample& data = *screen.sample;
    const int p = data.shape.dense, pitch = whole(p);
    // Some vectors of a long sample are enough.
    every_ = 1 + data.count / kMostRows, count_ = data.count / kLanes / every_ * kLanes;
    values_.reserve(count_);
    for (int k = 0; k < count_; k += kLanes) {
      const int row = k * every_;
      store(values_ + k, abs(load(screen.residuals() + row)) * load(data.nearness + row));
    }
    const double rank = 3 * std::cbrt(1.0 * data.live * data.live) + 2 * data.shape.width;
    const int wanted = std::max(1, static_cast<int>(std::min(data.live / 2.0, rank) / every_));
    const double width = std::min(limit_for(values_, count_, wanted, 0.1), 1e30);
    spacing = width / wanted / every_;
    Vec total{};
    for (int k = 0; k < count_; k += kLanes) {
      const int row = k * every_;
      const Vec mass = load(data.weights + row) * min(load(data.nearness + row), splat(kMostNear));
      store(values_ + k, where(less(load(values_ + k), splat(width)), mass));
      total += load(values_ + k);
    }
    const double mass = std::max(sum(total), 1e-30 * data.weight);
    density = mass * every_ / (2 * width * data.weight);

    inverse.fill(static_cast<size_t>(p) * pitch, 0);
    // Leaning on the constant density keeps the estimate well conditioned.
    if (full) add_products(data, 0.9 * density / mass);
    for (int j = 0; j < p; ++j) inverse[j * pitch + j] += (full ? 0.1 : 1) * density;
    invert(p, pitch);
  }

 private:
  // A row that hardly moves says little about the density.
  static constexpr double kMostNear = 4;
  static constexpr int kMostRows = 1 << 16;

  void add_products(const Sample& data, double scale) {
    const int p = data.shape.dense, pitch = whole(p);
    row_.fill(p, 0);
    for (int k = 0; k < count_; ++k) {
      if (values_[k] == 0) continue;
      const int row = (k & -kLanes) * every_ + k % kLanes;
      for (int j = 0; j < p; ++j) row_[j] = data.x.column(j)[row];
      for (int j = 0; j < p; ++j) {
        add_scaled(inverse + j * pitch, scale * values_[k] * row_[j], row_, p);
      }
    }
  }

  // Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting.
  void invert(int p, int pitch) {
    for (int k = 0; k < p; ++k) {
      double* own = inverse + k * pitch;
      const double scale = 1 / own[k];
      own[k] = 1;
      for (int j = 0; j < p; ++j) own[j] *= scale;
      for (int i = 0; i < p; ++i) {
        double* other = inverse + i * pitch;
        if (const double factor = other[k]; i != k && factor != 0) {
          other[k] = 0;
          add_scaled(other, -factor, own, p);
        }
      }
    }
  }

  int every_ = 1, count_ = 0;
  Array<double> values_, row_;
};

}  // namespace quantinfer
