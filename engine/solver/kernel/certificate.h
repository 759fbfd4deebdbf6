// The check of optimality, by linear programming duality on the true outcomes.
//
// The walk proposes a basis and a side for every row, also for a row that ties. Those sides are a
// dual solution if no edge improves, and the gap is the loss on rows that truly lie on the other
// side. The vertex, the gradient and the dual values are all computed afresh.
#pragma once

#include "simplex.h"

namespace quantinfer {

class Certificate {
 public:
  Array<double> vertex;
  double objective = 0;
  double gap = 0;  // beyond rounding

  // Finds the vertex, its objective and its gap, and replaces the position's gradient.
  void measure(Position& at, Simplex& simplex) {
    const Sample& data = at.sample();
    const Screen& screen = *at.screen;
    gap = solve_vertex(at, simplex);
    const int count = at.look(std::max(at.distance(), data.length(screen.anchor, vertex)));

    const Rows& rows = screen.rows();
    const double quantile = at.quantile, size = size_;
    double* changes = at.values;
    Vec loss{}, as_at_anchor{}, wrong{};
    const double *outcomes = rows.y, *masses = rows.weights;
    const Bits *anchored = screen.below, *flipped = at.flipped;
    rows.x.multiply(vertex, count, [&](unsigned row, Vec fitted) {
      const Vec y = load(outcomes + row), weights = load(masses + row), residuals = y - fitted;
      const Bits below = less(residuals, Vec{}),
                 sides = anchored[row / kLanes] ^ flipped[row / kLanes];
      const Vec was = where(anchored[row / kLanes], weights);
      loss += (quantile * weights - where(below, weights)) * residuals;
      as_at_anchor += (quantile * weights - was) * residuals;
      const Bits real = less(kRounding * (abs(y) + abs(fitted) + size), abs(residuals));
      wrong += where(real & (below ^ sides), weights * abs(residuals));
      store(changes + row, where(sides, weights) - was);
    });
    gap += sum(wrong), objective = sum(loss);
    if (count < data.count)
      objective += screen.linear_loss<double>(quantile, vertex) - sum(as_at_anchor);
    at.restore_gradient();
    rows.x.add_transposed(changes, count, at.gradient);
  }

  bool closes_gap() const { return gap <= kGap * std::abs(objective) && std::isfinite(objective); }

  static bool no_edge_improves(const Position& at, Simplex& simplex) {
    const Shape& shape = at.sample().shape;
    bool optimal = simplex.pricing.price(at.gradient, true) && simplex.pricing.choose().slot < 0;
    // The prices take the rows of the basis to count as above the fit.
    const auto above = [&](int row) { return row < 0 || !at.is_below(simplex.set.sources[row]); };
    for (int k = 0; k < shape.terms; ++k) optimal &= above(simplex.basis.rows[k]);
    for (int group = 0; group < shape.groups(); ++group) {
      optimal &= above(simplex.basis.keys[group]);
      if (at.sample().sums[shape.terms + group] > 0) optimal &= !simplex.price_effect(group).sign;
    }
    return optimal;
  }

 private:
  // Returns the loss that is left on the rows of the basis.
  double solve_vertex(const Position& at, Simplex& simplex) {
    Basis& basis = simplex.basis;
    const WorkingSet& set = simplex.set;
    const Shape& shape = basis.shape;
    const double* y = at.screen->rows().y;
    vertex.reserve(shape.width);
    copy(vertex, at.point, shape.width + 1);
    for (int j = 0; j < shape.terms; ++j) vertex[j] *= basis.rows[j] < 0;
    misses_.fill(basis.pitch, 0);
    step_.reserve(shape.terms);
    // Each pass removes the error of the one before.
    for (int pass = 0;; ++pass) {
      for (int group = 0; group < shape.groups(); ++group) {
        const int key = basis.keys[group];
        if (key < 0) continue;
        vertex[shape.terms + group] = y[set.sources[key]] - basis.key_rows.fitted(group, vertex);
      }
      size_ = 0;
      for (int j = 0; j < shape.dense; ++j) size_ += std::abs(vertex[j]);
      double most = 0, left = 0;
      for (int j = shape.dense; j < shape.terms; ++j) most = std::max(most, std::abs(vertex[j]));
      // The walk's own numbers are of the size of the outcome's unit.
      size_ += most + 1e-2;
      bool exact = true;
      for (int k = 0; k < shape.terms; ++k) {
        const int row = basis.rows[k];
        if (row < 0) continue;
        const double outcome = y[set.sources[row]];
        const double miss = std::abs(misses_[k] = outcome - set.x.fitted(row, vertex));
        exact &= miss <= 1e-15 * size_;
        if (!(miss <= kRounding * (2 * std::abs(outcome) + size_))) left += set.weights[row] * miss;
      }
      if (pass == 3 || (pass && left == 0 && (pass == 2 || exact))) return left;
      basis.combine(misses_, step_);
      for (int j = 0; j < shape.terms; ++j) vertex[j] += step_[j];
    }
  }

  double size_ = 0;
  Array<double> misses_, step_;
};

}  // namespace quantinfer
