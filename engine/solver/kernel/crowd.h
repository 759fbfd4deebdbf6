// Fits many small problems from a cold start, one in each lane of a tile. For so few rows, to scale
// a problem and set the solver up takes longer than the walk, so this starts from the raw rows. As
// in `Tiling`, single precision guesses a basis, and only the certificate needs to be right.
#pragma once

#include <numeric>
#include <vector>

#include "crowd_certificate.h"

namespace quantinfer {

// By problem, then by quantile. A problem that is not `verified` is left to the ordinary solver.
struct SpanFits {
  double* coefficients;
  double* objective;
  bool* verified;  // by problem alone
};

class Crowd {
 public:
  // No fit depends on the other problems, or on the other quantiles.
  void fit(const Spans& spans, const SpanFits& fits) {
    // A tile is as long as its longest problem, so those of like length share one.
    std::vector<int32_t> order(spans.count);
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(),
              [&](int a, int b) { return spans.lengths[a] < spans.lengths[b]; });
    const int32_t last = order.back();
    order.resize(order.size() + kTile, last);
    for (int64_t first = 0; first < spans.count; first += kTile) {
      read(spans, &order[first]);
      fit_tile(spans, &order[first], fits);
    }
  }

 private:
  // As in `Approach`.
  static constexpr float kShrink = 0.2f, kGrow = 2;
  static constexpr int kMostSteps = 20;
  // The errors are taken to follow a logistic law, which in their unit has this scale.
  static constexpr double kLogisticScale = 0.87;

  void read(const Spans& spans, const int32_t* chosen) {
    const int p = set_.terms = static_cast<int>(spans.terms);
    const int rows = set_.size = (spans.lengths[chosen[kTile - 1]] + kBlock - 1) / kBlock * kBlock;
    set_.x.reserve(size_t(rows) * p), set_.y.reserve(rows), set_.weights.reserve(rows);
    for (int half = 0; half < 2; ++half) {
      halves_[half].read(spans, chosen + half * kLanes, rows);
      halves_[half].write(set_, half * kLanes);
      narrow(halves_[half].weight, weight_, half * kLanes);
    }
    for (int j = 0; j < p; ++j) {
      Floats total{};
      for (int row = 0; row < rows; ++row) total += set_.weights[row] * set_.x[row * p + j];
      sums_[j] = total;
    }
  }

  void fit_tile(const Spans& spans, const int32_t* chosen, const SpanFits& fits) {
    constexpr unsigned kEveryLane = (1u << kTile) - 1;
    unsigned sound = kEveryLane;
    for (int level = 0; level < spans.levels && sound; ++level) {
      unsigned left = sound;
      // Single precision now and then misleads a walk. One from another start seldom fails too.
      for (const float enough : {1.0f + set_.terms, 0.0f}) {
        if (left) left &= ~settle(spans, chosen, level, enough, left, fits);
      }
      sound &= ~left;
    }
    for (int lane = 0; lane < kTile; ++lane) fits.verified[chosen[lane]] = sound >> lane & 1;
  }

  // Writes the fits at one quantile of the `wanted` lanes, and returns those that are optimal.
  unsigned settle(const Spans& spans, const int32_t* chosen, int level, float enough,
                  unsigned wanted, const SpanFits& fits) {
    const double quantile = spans.quantiles[level];
    approach(quantile, enough);
    simplex_.walk(set_, point_, gradient_, 40 + 6 * set_.terms);
    unsigned optimal = 0;
    for (int first = 0; first < kTile; first += kLanes) {
      const CrowdRows& data = halves_[first / kLanes];
      const Bits own = certificate_.check(data, simplex_, first, quantile) & wanted >> first;
      optimal |= unsigned{own} << first;
      for (int lane = 0; lane < kLanes; ++lane) {
        if (!(own >> lane & 1)) continue;
        const int64_t at = chosen[first + lane] * spans.levels + level;
        certificate_.write(data, lane, fits.coefficients + at * set_.terms, fits.objective + at);
      }
    }
    return optimal;
  }

  // Moves least squares to the errors' quantile, and takes Newton steps whose lengths follow the
  // secants. The columns are orthonormal, so the curvature is about the same in all directions.
  // A gradient's length is about how many rows must still change sides: a lane stops at `enough`.
  void approach(double quantile, float enough) {
    const int p = set_.terms;
    const float shift = kLogisticScale * std::log(quantile / (1 - quantile));
    for (int j = 0; j < p; ++j) point_[j] = shift * sums_[j] / weight_;
    find_gradient(quantile);
    Floats length = float(kLogisticScale / (quantile * (1 - quantile))) / weight_;
    for (int taken = 0; taken < kMostSteps; ++taken) {
      Floats move[kTileTerms], before{}, after{};
      for (int j = 0; j < p; ++j) move[j] = -gradient_[j], before += move[j] * gradient_[j];
      const Ints far = -before > enough * enough;
      if (!marked(far)) return;
      for (int j = 0; j < p; ++j) point_[j] += far ? length * move[j] : Floats{};
      find_gradient(quantile);
      for (int j = 0; j < p; ++j) after += move[j] * gradient_[j];
      length /= min(max(1 - after / before, splat(1 / kGrow)), splat(1 / kShrink));
    }
  }

  void find_gradient(double quantile) {
    const int p = set_.terms;
    for (int j = 0; j < p; ++j) gradient_[j] = -float(quantile) * sums_[j];
    for (int row = 0; row < set_.size; row += kBlock) {
      const Floats* x = set_.x + row * p;
      Floats sunk[kBlock];
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) sunk[k] = set_.y[row + k];
      for (int j = 0; j < p; ++j) {
#pragma GCC unroll 4
        for (int k = 0; k < kBlock; ++k) sunk[k] -= x[k * p + j] * point_[j];
      }
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) sunk[k] = sunk[k] < 0 ? set_.weights[row + k] : Floats{};
      for (int j = 0; j < p; ++j) {
        Floats total = x[j] * sunk[0];
#pragma GCC unroll 4
        for (int k = 1; k < kBlock; ++k) total += x[k * p + j] * sunk[k];
        gradient_[j] += total;
      }
    }
  }

  CrowdRows halves_[2];
  TileSet set_;
  Floats point_[kTileTerms], gradient_[kTileTerms], sums_[kTileTerms], weight_;
  TileSimplex simplex_;
  CrowdCertificate certificate_;
};

}  // namespace quantinfer
