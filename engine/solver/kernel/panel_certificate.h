// The check of a panel's guesses, in double precision and on the true outcomes.
//
// Effects in small groups are seldom unique, so this ranks the optima as `Pricing` does. It accepts
// a regular basis from which no edge improves. A row within rounding of the fit counts as above it.
#pragma once

#include "panel_walk.h"
#include "tile_basis.h"

namespace quantinfer {

class PanelCertificate : TileBasis<kPanelTerms + 1> {
 public:
  void start(Screen& screen) {
    data_ = screen.sample, anchor_ = screen.anchor, p_ = data_->shape.terms;
    rows_.read(screen, false);
    residuals_.reserve(rows_.count + rows_.kBlock), listed_.reserve(rows_.count);
    for (Array<Vec>* values : {&effects_, &slopes_, &keys_, &key_weights_, &n_slots_}) {
      values->reserve(rows_.groups);
    }
  }

  // Checks the `kLanes` programs from lane `first`, and returns those that are optimal.
  Bits check(const PanelWalk& walk, const Task* tasks, const double* factors, int first) {
    Bits sound = take(walk, first);
    sound &= inverts();
    sound &= solve_vertex();
    if (!sound) return 0;
    sound &= measure(walk, tasks + first, factors + first, first);
    // The prices take the rows of the basis to count as above the fit.
    for (int k = 0; k < p_; ++k) {
      sound &= less(abs(at_slot(residuals_, slots_[k])), rounding_);
    }
    return sound & no_edge_improves() & less(objective_, splat(kInfinity));
  }

  // Leaves the share and the ray as they are.
  void write(int lane, Optimum out) const {
    out.objective = objective_[lane], out.verified = 1, out.n_improving_edges = out.passes = 0;
    for (int j = 0; j < p_; ++j) out.point[j] = vertex_[j][lane];
    for (int group = 0; group < rows_.groups; ++group)
      out.point[p_ + group] = effects_[group][lane];
  }

 private:
  static Vec at_slot(const Vec* values, const int32_t* places) {
    Vec found{};
    for (int lane = 0; lane < kLanes; ++lane) found[lane] = values[places[lane]][lane];
    return found;
  }

  static Bits lanes_of(Words marks) { return less(marks ? Vec{} : splat(1), splat(0.5)); }

  // Measures the rows of the slots from their groups' keys.
  Bits take(const PanelWalk& walk, int first) {
    Bits filled = kAllLanes;
    std::fill_n(+n_slots_, rows_.groups, Vec{});
    for (int k = 0; k < p_; ++k) {
      std::fill_n(x_[k], p_, Vec{});
      for (int lane = 0; lane < kLanes; ++lane) {
        const int found = walk.slots[k][first + lane], row = slots_[k][lane] = std::max(found, 0);
        const int group = groups_[k][lane] = rows_.owners[row];
        const int key = walk.keys[group][first + lane];
        filled &= ~((found < 0) << lane);
        rows_.write_centred(row, key, lane, x_[k]);
        y_[k][lane] = rows_.y[row] - rows_.y[key], weights_[k][lane] = rows_.weights[row];
        n_slots_[group][lane] += 1;
      }
      vertex_[k] = anchor_[k] + widened(walk.point[k], first);
      for (int j = 0; j < p_; ++j) edges_[j][k] = widened(walk.edges[j][k], first);
    }
    return filled;
  }

  // Finds the effects, the objective and the gradient. Returns the lanes in which no effect can
  // improve on its own.
  Bits measure(const PanelWalk& walk, const Task* tasks, const double* factors, int first) {
    Vec quantile{};
    for (int lane = 0; lane < kLanes; ++lane) quantile[lane] = tasks[lane].quantile;
    // The slope in an entry of the point, with no row below the fit.
    const auto pull = [&](int j) {
      Vec linear{};
      for (int lane = 0; lane < kLanes; ++lane)
        linear[lane] = factors[lane] * tasks[lane].linear[j];
      return linear - quantile * data_->sums[j];
    };
    for (int j = 0; j < p_; ++j) gradient_[j] = pull(j), sums_[j] = splat(data_->sums[j]);
    vertex_[p_] = gradient_[p_] = sums_[p_] = objective_ = Vec{};
    rows_.multiply(vertex_, +residuals_);
    Bits settled = kAllLanes;
    int32_t* last = listed_;
    for (int group = 0; group < rows_.groups; ++group) {
      const int begin = rows_.starts[group], end = rows_.starts[group + 1];
      effects_[group] = splat(anchor_[p_ + group]);
      if (begin == end) continue;
      const Vec key = widened(__builtin_convertvector(walk.keys[group], Floats), first);
      Vec effect{}, weight{}, slope = pull(p_ + group);
      for (int row = begin; row < end; ++row) {
        residuals_[row] = rows_.y[row] - residuals_[row];
        effect = key == double(row) ? residuals_[row] : effect;
        weight = key == double(row) ? splat(rows_.weights[row]) : weight;
      }
      for (int row = begin; row < end; ++row) {
        const Vec residual = residuals_[row] -= effect;
        *last = row, last += less(residual, rounding_) != 0;
        const Vec sunk = residual < -rounding_ ? splat(rows_.weights[row]) : Vec{};
        slope += sunk, objective_ += (quantile * rows_.weights[row] - sunk) * residual;
      }
      keys_[group] = key;
      effects_[group] = effect, slopes_[group] = slope, key_weights_[group] = weight;
      const Vec flat = splat(kFlat * rows_.masses[group]);
      settled &= less(Vec{}, n_slots_[group]) | (less(-flat, slope + weight) & less(flat, -slope));
    }
    // The effect follows the key, so the key carries the whole group's slope and weight.
    const auto parts = [&](int row) {
      const int group = rows_.owners[row];
      const Vec sunk = residuals_[row] < -rounding_ ? splat(rows_.weights[row]) : Vec{};
      const Words is_key = keys_[group] == double(row);
      return std::pair(is_key ? -slopes_[group] : sunk,
                       is_key ? splat(-rows_.masses[group]) : Vec{});
    };
    rows_.add_transposed(listed_, static_cast<int>(last - listed_), parts, gradient_, sums_);
    objective_ = max(Vec{}, objective_);
    return settled;
  }

  Bits no_edge_improves() {
    const double flat = kFlat * data_->weight, still = kStill * data_->weight;
    Vec tie_break[kPanelTerms], slopes[kPanelTerms], lifts[kPanelTerms], tie_breaks[kPanelTerms];
    for (int j = 0; j < p_; ++j) tie_break[j] = splat(data_->tie_break[j]);
    // A slope must be known to well within the tolerance of a flat one.
    Bits optimal = less(along_edges(gradient_, slopes, kPasses + 1), splat(flat / 16));
    optimal &= less(along_edges(sums_, lifts, kPasses), splat(still / 16));
    along_edges(tie_break, tie_breaks, kPasses);
    PanelEdge<Vec> own[kPanelTerms];
    Vec groups[kPanelTerms];
    for (int k = 0; k < p_; ++k) {
      own[k] = {slopes[k], lifts[k], tie_breaks[k], Vec{}, weights_[k]};
      for (int j = 0; j < p_; ++j) own[k].square += rows_.sizes[j] * edges_[j][k] * edges_[j][k];
      for (int lane = 0; lane < kLanes; ++lane) groups[k][lane] = groups_[k][lane];
    }
    for (int k = 0; k < p_; ++k) {
      const Vec mass = gather(rows_.masses, groups_[k]);
      PanelEdge<Vec> key{at_slot(slopes_, groups_[k]), mass, Vec{}, mass / data_->weight,
                         at_slot(key_weights_, groups_[k])};
      key.hold_slots(groups[k], groups, own, p_);
      for (const PanelEdge<Vec>& edge : {own[k], key}) {
        const auto [up, down] = edge.holds(flat, still);
        optimal &= lanes_of(up & down);
      }
    }
    return optimal;
  }

  const Sample* data_ = nullptr;
  const double* anchor_ = nullptr;
  PanelRows<double> rows_;
  Vec sums_[kPanelTerms + 1];  // of the weighted columns, with the effects following the keys
  int32_t slots_[kPanelTerms][kLanes], groups_[kPanelTerms][kLanes];  // each slot's row and group
  Array<Vec> residuals_;
  Array<int32_t> listed_;  // the rows on or below the fit in some lane
  Array<Vec> effects_, slopes_, keys_, key_weights_, n_slots_;  // of each group
};

}  // namespace quantinfer
