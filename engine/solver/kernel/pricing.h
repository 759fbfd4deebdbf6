// Which edges from a vertex improve on it.
//
// Optima are ranked further, so that there is one answer. First comes the lower mean fitted value,
// which is the limit from just below the quantile. Then comes the problem's tie-break.
#pragma once

#include <vector>

#include "basis.h"

namespace quantinfer {

struct Move {
  int slot = -1;        // -1 if no edge improves
  bool by_key = false;  // the key of the slot's group leaves, and not the slot's row
  double sign = 0;
  double descent = 0;  // how steeply the edge falls, less the tolerance
  double length = 0;
};

// The candidates are the slots, and then, with fixed effects, the keys of their groups.
class Pricing {
 public:
  void start(const Sample& sample, const WorkingSet& set, Basis& basis) {
    data_ = &sample, set_ = &set, basis_ = &basis;
    const Shape& shape = sample.shape;
    count_ = basis.pitch * (shape.groups() ? 2 : 1);
    for (Array<double>* values :
         {&slopes_, &squares_, &weights_, &priorities_, &lifts_, &tie_breaks_}) {
      values->fill(count_, 0);
    }
    for (int k = 0; k < basis.pitch; k += kLanes) {
      store(priorities_ + k, Vec(Words(splat(kFirst)) & (lane_numbers() + k < shape.terms)));
    }
    errors_.fill(shape.width, 0);
    leaders_.reserve(shape.groups());
    tie_break_.clear(), idle_.clear();
  }

  // Takes note of what is now in a slot.
  void update(int slot) {
    const int row = basis_->rows[slot];
    weights_[slot] = row >= 0 ? set_->weights[row] : 0;
    priorities_[slot] = row >= 0;
  }

  // Makes the tie-break blind to the edge of a slot that has become idle. Else the ranking would
  // depend on which of the collinear terms the walk happened to leave out.
  void ignore(int slot) {
    const int terms = basis_->shape.terms;
    if (tie_break_.empty()) tie_break_.assign(data_->tie_break, data_->tie_break + terms);
    const auto project = [terms](double* values, const double* unit) {
      const double part = dot(values, unit, terms);
      for (int j = 0; part != 0 && j < terms; ++j) values[j] -= part * unit[j];
    };
    for (int j = 0; j < terms; ++j) idle_.push_back(basis_->edge_row(j)[slot]);
    double* edge = idle_.data() + idle_.size() - terms;
    for (const double* other = idle_.data(); other < edge; other += terms) project(edge, other);
    const double length = std::sqrt(dot(edge, edge, terms));
    for (int j = 0; j < terms; ++j) edge[j] /= length;
    project(tie_break_.data(), edge);
    update(slot);
  }

  // Finds the slope along every edge. With `refine`, also corrects the slopes for the drift of the
  // edges from the inverse of the basis, and returns whether that drift is small.
  bool price(const double* gradient, bool refine) {
    Basis& basis = *basis_;
    const double* reduced = basis.reduce(gradient);
    slopes_and_lengths(reduced);
    const bool sound = !refine || correct(reduced);
    if (basis.shape.groups()) {
      list_keys();
      extend(slopes_, gradient + basis.shape.terms);
    }
    ranked_ = false;
    return sound;
  }

  // Chooses the steepest improving edge, but first any of an empty slot.
  Move choose() {
    const Tagger tagger(count_);
    const double floor = flat() * flat();
    Vec top{};
    Bits level = 0;
    for (int k = 0; k < count_; k += kLanes) {
      const Vec slopes = load(slopes_ + k), priorities = load(priorities_ + k);
      const Vec fall = max(slopes, -slopes - load(weights_ + k));
      const Vec steepness = fall * abs(fall) / (load(squares_ + k) + 1e-300);
      top = max(top, tagger.tag((max(steepness, Vec{}) + floor) * priorities, k));
      level |= less(splat(-floor), steepness) & less(Vec{}, priorities);
    }
    if (const double best = greatest(top); best > 2 * floor) {
      const int k = tagger.index(best);
      if (const double sign = way(k); sign != 0) return move(k, sign);
    }
    for (int k = 0; level && k < count_; ++k) {
      if (const double sign = way(k); sign != 0) return move(k, sign);
    }
    return {};
  }

  int count_improving() {
    int count = 0;
    for (int k = 0; k < count_; ++k) count += way(k) != 0;
    return count;
  }

 private:
  static constexpr double kFirst = 1e60;

  double flat() const { return kFlat * data_->weight; }

  // Returns the way in which an edge improves, or 0.
  double way(int k) {
    if (priorities_[k] == 0) return 0;
    const double length = std::sqrt(squares_[k]), tolerance = flat() * length;
    const double up = slopes_[k] + weights_[k], down = -slopes_[k];
    if (std::min(up, down) < -tolerance) return up < down ? 1 : -1;
    if (std::min(up, down) >= tolerance) return 0;
    // The way that the ranking prefers is taken even when it is flat.
    if (!ranked_) rank();
    const bool lifts = std::abs(lifts_[k]) > kStill * data_->weight * length;
    if ((lifts ? lifts_[k] : tie_breaks_[k]) < 0) return up < tolerance ? 1 : 0;
    return down < tolerance ? -1 : 0;
  }

  Move move(int k, double sign) const {
    const double length = std::sqrt(squares_[k]);
    const double slope = sign > 0 ? slopes_[k] + weights_[k] : -slopes_[k];
    const bool by_key = k >= basis_->pitch;
    return {k - by_key * basis_->pitch, by_key, sign, -slope - flat() * length, length};
  }

  void slopes_and_lengths(const double* reduced) {
    int k = 0;
    for (; k + 4 * kLanes <= basis_->pitch; k += 4 * kLanes) some_edges<4>(reduced, k);
    for (; k < basis_->pitch; k += kLanes) some_edges<1>(reduced, k);
  }

  template <int kVectors>
  void some_edges(const double* reduced, int first) {
    const Shape& shape = basis_->shape;
    const double unit = 1 / data_->weight;
    Vec slopes[kVectors] = {}, squares[kVectors] = {};
    for (int j = 0; j < shape.terms; ++j) {
      // The mean square of a dense column is 1.
      const double size = j < shape.dense ? 1 : data_->sums[j] * unit + 1e-12;
#pragma GCC unroll 4
      for (int k = 0; k < kVectors; ++k) {
        const Vec values = load(basis_->edge_row(j) + first + k * kLanes);
        slopes[k] += reduced[j] * values, squares[k] += size * values * values;
      }
    }
    for (int k = 0; k < kVectors; ++k) {
      store(slopes_ + first + k * kLanes, slopes[k]);
      store(squares_ + first + k * kLanes, squares[k]);
    }
  }

  // The slopes are dual values: with them the rows of the basis must add up to the gradient.
  bool correct(const double* reduced) {
    Basis& basis = *basis_;
    const int terms = basis.shape.terms;
    copy(errors_, reduced, terms);
    for (int k = 0; k < terms; ++k) {
      if (basis.rows[k] >= 0) {
        basis.add_centred(*set_, basis.rows[k], -slopes_[k], errors_);
      } else {
        errors_[k] -= slopes_[k];
      }
    }
    double* corrections = tie_breaks_;
    basis.along(errors_, corrections);
    add_scaled(slopes_, 1, corrections, terms);
    const double size = dot(slopes_, slopes_, terms) + dot(weights_, weights_, terms);
    return dot(corrections, corrections, terms) <= kDrift * kDrift * size;
  }

  // One slot of each group that fills any stands for the group's key.
  void list_keys() {
    const Basis& basis = *basis_;
    const int terms = basis.shape.terms, pitch = basis.pitch;
    for (int k = 0; k < terms; ++k) {
      priorities_[pitch + k] = 0;
      if (basis.rows[k] < 0) continue;
      const int group = basis.groups[k];
      leaders_[group] = pitch + k;
      weights_[pitch + k] = set_->weights[basis.keys[group]];
      squares_[pitch + k] = data_->sums[terms + group] / data_->weight;
    }
    for (int k = 0; k < terms; ++k) {
      if (basis.rows[k] < 0) continue;
      priorities_[leaders_[basis.groups[k]]] = 1;
      squares_[leaders_[basis.groups[k]]] += squares_[k];
    }
  }

  // Lifting a key while its group's slots stay put undoes their edges and lifts the group.
  void extend(double* values, const double* by_group) const {
    const Basis& basis = *basis_;
    for (int k = 0; k < basis.shape.terms; ++k) {
      values[basis.pitch + k] = by_group && basis.rows[k] >= 0 ? by_group[basis.groups[k]] : 0;
    }
    for (int k = 0; k < basis.shape.terms; ++k) {
      if (basis.rows[k] >= 0) values[leaders_[basis.groups[k]]] -= values[k];
    }
  }

  void rank() {
    Basis& basis = *basis_;
    basis.along(basis.reduce(data_->sums), lifts_);
    basis.along(tie_break_.empty() ? data_->tie_break : tie_break_.data(), tie_breaks_);
    if (basis.shape.groups()) {
      extend(lifts_, data_->sums + basis.shape.terms);
      extend(tie_breaks_, nullptr);
    }
    ranked_ = true;
  }

  const Sample* data_ = nullptr;
  const WorkingSet* set_ = nullptr;
  Basis* basis_ = nullptr;
  int count_ = 0;
  bool ranked_ = false;
  Array<double> slopes_, squares_, weights_, priorities_, lifts_, tie_breaks_, errors_;
  Array<int32_t> leaders_;
  // Once a slot is idle: an orthonormal basis of such edges, and the tie-break less its part in
  // them.
  std::vector<double> idle_, tie_break_;
};

}  // namespace quantinfer
