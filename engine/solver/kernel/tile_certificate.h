// The check of a tile's guesses, in double precision and on the true outcomes.
//
// It accepts only the plain case: a regular basis whose vertex every edge clearly climbs from. That
// vertex is the one optimum, so no ranking is needed. Any other program is solved on its own.
//
// A row that is tied with the fit may count on either side, since both give a dual solution. The
// side that can succeed is the one that the walk saw: where its nudge puts it.
#pragma once

#include "tile_basis.h"

namespace quantinfer {

class TileCertificate : TileBasis<kTileTerms> {
 public:
  // Checks the `kLanes` programs from lane `first`, and returns those that are optimal.
  Bits check(Screen& screen, const TileSet& set, const TileSimplex& tile, const Task* tasks,
             int first, bool tied) {
    const Sample& data = *screen.sample;
    p_ = data.shape.dense;
    Bits sound = take(screen, set, tile, first);
    sound &= inverts();
    sound &= solve_vertex();
    if (tied) sound &= solve_tilt();
    if (!sound) return 0;
    if (tied) {
      measure<true>(screen, tasks + first, sound);
    } else {
      measure<false>(screen, tasks + first, sound);
    }
    return sound & edges_climb(splat(data.weight)) & less(abs(objective_), splat(kInfinity));
  }

  void write(int lane, Optimum out) const {
    out.objective = objective_[lane];
    out.verified = out.share = 1, out.n_improving_edges = out.passes = 0;
    for (int j = 0; j < p_; ++j) out.point[j] = vertex_[j][lane], out.ray[j] = out.slack[j] = 0;
  }

 private:
  // A tied row counts as below the fit if the nudges put it this far below.
  static constexpr double kSunk = 1e-6 * kNudges[0];

  Bits take(const Screen& screen, const TileSet& set, const TileSimplex& tile, int first) {
    const Rows& data = screen.rows();
    Bits filled = kAllLanes;
    for (int k = 0; k < p_; ++k) {
      int32_t rows[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) {
        const int row = tile.rows[k][first + lane];
        rows[lane] = row < 0 ? 0 : set.sources[row][first + lane];
        filled &= ~((row < 0) << lane);
      }
      y_[k] = gather(data.y, rows), weights_[k] = gather(data.weights, rows);
      nudges_[k] = gather(data.nudged, rows) - y_[k];
      vertex_[k] = screen.anchor[k] + widened(tile.point[k], first);
      for (int j = 0; j < p_; ++j) {
        x_[k][j] = gather(data.x.column(j), rows), edges_[j][k] = widened(tile.edges[j][k], first);
      }
    }
    return filled;
  }

  // Finds how the nudges move the vertex. Returns the lanes whose bases still count as above it.
  Bits solve_tilt() {
    Vec misses[kTileTerms];
    std::fill_n(tilt_, p_, Vec{});
    refine(nudges_, tilt_, misses);
    Bits exact = kAllLanes;
    for (int k = 0; k < p_; ++k) exact &= less(8 * abs(misses[k]), splat(kSunk));
    return exact;
  }

  // Finds the objective and the gradient. A row within rounding of the fit counts as above it,
  // unless the rows are `kTied` and the nudges sink it.
  template <bool kTied>
  void measure(Screen& screen, const Task* tasks, Bits lanes) {
    Vec quantile{}, squares{};
    for (int j = 0; j < p_; ++j) {
      squares += (vertex_[j] - screen.anchor[j]) * (vertex_[j] - screen.anchor[j]);
    }
    const int count = screen.within(std::sqrt(greatest(where(lanes, squares))));
    const Rows& data = screen.rows();
    for (int lane = 0; lane < kLanes; ++lane) {
      quantile[lane] = tasks[lane].quantile;
      for (int j = 0; j < p_; ++j) {
        gradient_[j][lane] = screen.slope(tasks[lane], j);
      }
    }
    Vec loss = screen.linear_loss(quantile, vertex_);
    const Vec lowest = -rounding_;
    const double *y = data.y, *weights = data.weights;
    for (int row = 0; row < count; row += kLanes) {
      Vec residuals[kLanes], changes[kLanes], part{};
      double sunk[kLanes];
      store(sunk, where(screen.below[row / kLanes], load(weights + row)));
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) residuals[k] = splat(y[row + k]);
      for (int j = 0; j < p_; ++j) {
#pragma GCC unroll 8
        for (int k = 0; k < kLanes; ++k) residuals[k] -= data.x.column(j)[row + k] * vertex_[j];
      }
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) {
        Vec limit = lowest;
        if (kTied && less(abs(residuals[k]), rounding_)) {
          Vec lift = splat(data.nudged[row + k] - y[row + k]);
          for (int j = 0; j < p_; ++j) lift -= data.x.column(j)[row + k] * tilt_[j];
          limit = lift < -kSunk ? rounding_ : lowest;
        }
        changes[k] = (residuals[k] < limit ? splat(weights[row + k]) : Vec{}) - sunk[k];
        part -= changes[k] * residuals[k];
      }
      loss += part;
      for (int j = 0; j < p_; ++j) {
        Vec total = data.x.column(j)[row] * changes[0];
#pragma GCC unroll 8
        for (int k = 1; k < kLanes; ++k) total += data.x.column(j)[row + k] * changes[k];
        gradient_[j] += total;
      }
    }
    objective_ = max(Vec{}, loss);
  }

  Vec nudges_[kTileTerms], tilt_[kTileTerms];
};

}  // namespace quantinfer
