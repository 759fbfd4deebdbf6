// A few quasi-Newton steps that bring a point close to the optimum, so that few pivots remain.
// Nothing here needs to be right for the answer to be right.
#pragma once

#include "curvature.h"
#include "position.h"

namespace quantinfer {

class Approach {
 public:
  // The dense coefficients follow BFGS, and each other entry a secant of its own. The last step is
  // not followed by a look at the rows.
  void run(Position& at, const Curvature& curvature, int steps) {
    const Sample& data = at.sample();
    const int p = data.shape.dense, width = data.shape.width;
    prepare(data, curvature);
    // A gradient's length is about how many rows must still change sides.
    const double row = data.weight / data.live, enough = p * row;
    // Few rows move by anything near their bound, and those few can wait.
    const double likely = std::min(1.0, 2.6 / std::sqrt(p + 1.0));
    double shortest = kInfinity;
    for (int taken = 0, setbacks = 0;;) {
      const double* gradient = at.gradient;
      apply(gradient, move_, p, -1);
      double worst = 0;
      for (int j = p; j < width; ++j) {
        move_[j] = -steps_[j] * gradient[j];
        worst = std::max(worst, std::abs(gradient[j]));
      }
      add_scaled(at.point, 1, move_, width);
      // Steps gain little once the fit is among tied rows.
      const double length = dot(gradient, gradient, p);
      setbacks += length > shortest / 2;
      shortest = std::min(shortest, length);
      const bool close = length <= enough * enough || setbacks >= kSetbacks;
      if (++taken >= steps || (close && worst < kEffectRows * row)) return;
      copy(before_, gradient, width);
      at.sweep(likely * at.distance());
      learn(gradient, p, width);
    }
  }

 private:
  // The most that one secant may shrink or grow a step. The gradient is a step function, so a
  // secant over a short move can be wildly off.
  static constexpr double kShrink = 0.2, kGrow = 2;
  static constexpr double kEffectRows = 3.0;
  static constexpr int kSetbacks = 4;

  void prepare(const Sample& data, const Curvature& curvature) {
    const Shape& shape = data.shape;
    const int size = shape.dense * whole(shape.dense);
    inverse_.reserve(size);
    for (int k = 0; k < size; k += kLanes) {
      store(inverse_ + k, load(curvature.inverse + k) * (1 / data.weight));
    }
    for (Array<double>* values : {&move_, &before_, &steps_, &change_, &image_}) {
      values->fill(shape.width, 0);
    }
    // Every set moves the common level, so each takes its share of the step.
    for (int j = shape.dense; j < shape.width; ++j) {
      if (data.sums[j] > 0) steps_[j] = 1 / (curvature.density * data.sums[j] * shape.sets);
    }
  }

  void apply(const double* values, double* product, int p, double sign) const {
    const int pitch = whole(p);
    for (int k = 0; k < pitch; k += kLanes) {
      Vec total{};
      for (int j = 0; j < p; ++j) total += values[j] * load(inverse_ + j * pitch + k);
      store(product + k, sign * total);
    }
  }

  void learn(const double* after, int p, int width) {
    for (int j = p; j < width; ++j) {
      if (before_[j] != 0)
        steps_[j] /= std::clamp(1 - after[j] / before_[j], 1 / kGrow, 1 / kShrink);
    }
    const double expected = -dot(move_, before_, p), rise = dot(move_, after, p) + expected;
    if (!(expected > 0)) return;
    // Powell's damping, where the slope barely rose.
    const double blend =
        rise * kGrow < expected ? (1 - 1 / kGrow) * expected / (expected - rise) : 1;
    for (int j = 0; j < p; ++j) change_[j] = blend * after[j] - before_[j];
    apply(change_, image_, p, 1);
    const double scale = 1 / std::max(rise, expected / kGrow);
    std::fill(move_ + p, move_ + whole(p), 0.0);
    add_scaled(image_, -(1 + scale * dot(change_, image_, p)) / 2, move_, p);
    for (int j = 0; j < p; ++j) {
      double* own = inverse_ + j * whole(p);
      add_scaled(own, -scale * move_[j], image_, p);
      add_scaled(own, -scale * image_[j], move_, p);
    }
  }

  Array<double> inverse_, move_, before_, steps_, change_, image_;
};

}  // namespace quantinfer
