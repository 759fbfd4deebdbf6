// The bases that a tile has guessed, in double precision: their vertices, and the slopes of their
// edges. A regular basis whose vertex every edge clearly climbs from is the one optimum.
#pragma once

#include "tile_simplex.h"

namespace quantinfer {

template <int kTerms>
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

  // Refines a point towards fitting `outcomes` on the basis, and leaves what it still `misses`.
  void refine(const Vec* outcomes, Vec* point, Vec* misses) const {
    for (int pass = 0;; ++pass) {
      for (int k = 0; k < p_; ++k) {
        misses[k] = outcomes[k];
        for (int j = 0; j < p_; ++j) misses[k] -= x_[k][j] * point[j];
      }
      if (pass == kPasses) break;
      for (int j = 0; j < p_; ++j) {
        Vec step{};
        for (int k = 0; k < p_; ++k) step += edges_[j][k] * misses[k];
        point[j] += step;
      }
    }
  }

  // Returns the lanes whose bases lie on the fit, well within `rounding_`.
  Bits solve_vertex() {
    Vec misses[kTerms];
    refine(y_, vertex_, misses);
    Vec size = splat(1e-2);
    for (int j = 0; j < p_; ++j) size += abs(vertex_[j]);
    rounding_ = kRounding * size;
    Bits exact = kAllLanes;
    for (int k = 0; k < p_; ++k) exact &= less(8 * abs(misses[k]), rounding_);
    return exact;
  }

  // Finds a linear form's value on each edge: with those values, the rows of the basis add up to
  // the form. Takes them out of the form, and returns the size of what is left.
  Vec along_edges(Vec* form, Vec* values, int passes) const {
    for (int pass = 0; pass < passes; ++pass) {
      Vec steps[kTerms];
      for (int k = 0; k < p_; ++k) {
        steps[k] = Vec{};
        for (int j = 0; j < p_; ++j) steps[k] += form[j] * edges_[j][k];
        values[k] = pass ? values[k] + steps[k] : steps[k];
      }
      for (int j = 0; j < p_; ++j) {
        for (int k = 0; k < p_; ++k) form[j] -= steps[k] * x_[k][j];
      }
    }
    Vec left{};
    for (int j = 0; j < p_; ++j) left += abs(form[j]);
    return left;
  }

  // The slopes are the dual values.
  Bits edges_climb(Vec weight) {
    Vec slopes[kTerms];
    Bits climb = less(along_edges(gradient_, slopes, kPasses), kFlat * weight);
    for (int k = 0; k < p_; ++k) {
      Vec length{};
      for (int j = 0; j < p_; ++j) length += abs(edges_[j][k]);
      const Vec least = kStill * weight * length;
      climb &= less(least, -slopes[k]) & less(least, slopes[k] + weights_[k]);
    }
    return climb;
  }

  int p_ = 0;
  Vec vertex_[kTerms], objective_;
  Vec x_[kTerms][kTerms], y_[kTerms], weights_[kTerms];  // of each slot
  Vec edges_[kTerms][kTerms], gradient_[kTerms], rounding_;
};

}  // namespace quantinfer
