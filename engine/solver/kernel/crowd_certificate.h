// The check of a crowd's guesses, in double precision and on the caller's own numbers.
//
// It accepts only the plain case: a regular basis, no other row near its fit, and every edge
// clearly climbing. That vertex is the one optimum, whatever the units and the order of the rows.
#pragma once

#include "crowd_rows.h"
#include "tile_basis.h"

namespace quantinfer {

class CrowdCertificate : TileBasis<kTileTerms> {
 public:
  // Checks the tile's lanes from `first`, whose problems are `data`. Returns those that are
  // optimal.
  Bits check(const CrowdRows& data, const TileSimplex& tile, int first, double quantile) {
    p_ = data.terms;
    Bits sound = take(data, tile, first);
    sound &= inverts();
    sound &= solve_vertex();
    sound &= measure(data, quantile);
    return sound & edges_climb(data.weight) & less(objective_, splat(kInfinity));
  }

  // Writes a lane's fit in the caller's units.
  void write(const CrowdRows& data, int lane, double* coefficients, double* objective) const {
    const double unit = data.units[p_][lane];
    for (int j = 0; j < p_; ++j)
      coefficients[j] = vertex_[j][lane] * unit / data.units[j][lane] + 0.0;
    *objective = objective_[lane] * unit * data.weight_unit[lane];
  }

 private:
  // Reads the rows of the bases, and brings the tile's point and edges back from its own columns.
  Bits take(const CrowdRows& data, const TileSimplex& tile, int first) {
    Bits filled = kAllLanes;
    for (int k = 0; k < p_; ++k) {
      for (int lane = 0; lane < kLanes; ++lane) {
        const int row = std::max(tile.rows[k][first + lane], 0);
        const Vec* own = data.values + row * (p_ + 1);
        filled &= ~((tile.rows[k][first + lane] < 0) << lane);
        for (int j = 0; j < p_; ++j) x_[k][j][lane] = own[j][lane];
        y_[k][lane] = own[p_][lane], weights_[k][lane] = data.weights[row][lane];
      }
    }
    for (int j = 0; j < p_; ++j) {
      vertex_[j] = -data.transform[p_][j];
      std::fill_n(edges_[j], p_, Vec{});
      for (int i = j; i < p_; ++i) {
        const Vec part = data.transform[i][j];
        vertex_[j] += part * widened(tile.point[i], first) * data.residual_unit;
        for (int k = 0; k < p_; ++k) edges_[j][k] += part * widened(tile.edges[i][k], first);
      }
    }
    return filled;
  }

  // Finds the objective and the gradient, in which the rows of the basis count as above the fit.
  // Returns the lanes in which no other row is near enough for rounding to decide its side.
  Bits measure(const CrowdRows& data, double quantile) {
    const Vec near = rounding_ * (kStill / kRounding);
    Vec loss{}, on_fit{};
    std::fill_n(gradient_, p_, Vec{});
    for (int first = 0; first < data.count; first += kBlock) {
      const Vec *own = data.values + first * (p_ + 1), *weights = data.weights + first;
      Vec residuals[kBlock], slopes[kBlock];
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) residuals[k] = own[k * (p_ + 1) + p_];
      for (int j = 0; j < p_; ++j) {
#pragma GCC unroll 4
        for (int k = 0; k < kBlock; ++k) residuals[k] -= own[k * (p_ + 1) + j] * vertex_[j];
      }
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) {
        on_fit += (abs(residuals[k]) <= near) & (weights[k] > 0) ? splat(1.0) : Vec{};
        slopes[k] = (residuals[k] < -near ? weights[k] : Vec{}) - quantile * weights[k];
        loss -= slopes[k] * residuals[k];
      }
      for (int j = 0; j < p_; ++j) {
        Vec total = own[j] * slopes[0];
#pragma GCC unroll 4
        for (int k = 1; k < kBlock; ++k) total += own[k * (p_ + 1) + j] * slopes[k];
        gradient_[j] += total;
      }
    }
    objective_ = max(Vec{}, loss);
    return less(on_fit, splat(p_ + 0.5));
  }
};

}  // namespace quantinfer
