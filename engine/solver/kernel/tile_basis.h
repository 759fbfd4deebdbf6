// The bases that a tile has guessed, in double precision: their vertices, and the slopes of their
// edges. A regular basis whose vertex every edge clearly climbs from is the one optimum.
#pragma once

#include "tile_simplex.h"

namespace quantinfer {

class TileBasis {
 protected:
  // The tile's edges are only near the inverse of the basis. Each pass gains as many digits again.
  static constexpr double kNear = 1e-3;
  static constexpr int kPasses = 3;

  Bits inverts() const {
    Vec errors{};
    for (int i = 0; i < p_; ++i) {
      for (int k = 0; k < p_; ++k) {
        Vec error = splat(i == k);
        for (int j = 0; j < p_; ++j) error -= x_[i][j] * edges_[j][k];
        errors += error * error;
      }
    }
    return less(errors, splat(kNear * kNear));
  }

  // Returns the lanes whose bases lie on the fit, well within `rounding_`.
  Bits solve_vertex() {
    Vec misses[kTileTerms];
    for (int pass = 0;; ++pass) {
      for (int k = 0; k < p_; ++k) {
        misses[k] = y_[k];
        for (int j = 0; j < p_; ++j) misses[k] -= x_[k][j] * vertex_[j];
      }
      if (pass == kPasses) break;
      for (int j = 0; j < p_; ++j) {
        Vec step{};
        for (int k = 0; k < p_; ++k) step += edges_[j][k] * misses[k];
        vertex_[j] += step;
      }
    }
    Vec size = splat(1e-2);
    for (int j = 0; j < p_; ++j) size += abs(vertex_[j]);
    rounding_ = kRounding * size;
    Bits exact = kAllLanes;
    for (int k = 0; k < p_; ++k) exact &= less(8 * abs(misses[k]), rounding_);
    return exact;
  }

  // The slopes are dual values: with them the rows of the basis must add up to the gradient.
  Bits edges_climb(Vec weight) {
    Vec slopes[kTileTerms], left{};
    for (int pass = 0; pass < kPasses; ++pass) {
      Vec steps[kTileTerms];
      for (int k = 0; k < p_; ++k) {
        steps[k] = Vec{};
        for (int j = 0; j < p_; ++j) steps[k] += gradient_[j] * edges_[j][k];
        slopes[k] = pass ? slopes[k] + steps[k] : steps[k];
      }
      for (int j = 0; j < p_; ++j) {
        for (int k = 0; k < p_; ++k) gradient_[j] -= steps[k] * x_[k][j];
      }
    }
    for (int j = 0; j < p_; ++j) left += abs(gradient_[j]);
    Bits climb = less(left, kFlat * weight);
    for (int k = 0; k < p_; ++k) {
      Vec length{};
      for (int j = 0; j < p_; ++j) length += abs(edges_[j][k]);
      const Vec least = kStill * weight * length;
      climb &= less(least, -slopes[k]) & less(least, slopes[k] + weights_[k]);
    }
    return climb;
  }

  int p_ = 0;
  Vec vertex_[kTileTerms], objective_;
  Vec x_[kTileTerms][kTileTerms], y_[kTileTerms], weights_[kTileTerms];  // of each slot
  Vec edges_[kTileTerms][kTileTerms], gradient_[kTileTerms], rounding_;
};

}  // namespace quantinfer
