// The rows of a panel, group by group, and their products with a point in each lane of a vector.
#pragma once

#include <tuple>

#include "floats.h"
#include "screen.h"

namespace quantinfer {

constexpr int kPanelTerms = 48, kPanelRows = 4096;

// A point here has only the terms, and one more entry, always zero, for a row with no dummy.
template <typename Number>
class PanelRows {
 public:
  int count = 0, terms = 0, groups = 0;
  Array<Number> y, weights;
  Array<Number> masses;   // of the groups
  Array<Number> sizes;    // the mean square of each term's column
  Array<int32_t> starts;  // of each group's rows, and then their count
  Array<int32_t> owners;  // each row's group

  // With `from_anchor`, outcomes are measured from the anchor's fit.
  void read(Screen& screen, bool from_anchor) {
    const Sample& data = *screen.sample;
    const Rows& from = screen.rows();
    dense_ = data.shape.dense, sets_ = data.shape.sets - 1;
    terms = data.shape.terms, groups = data.shape.groups(), count = 0;
    x_.fill(size_t(data.live + kBlock) * dense_, 0);
    places_.fill(size_t(data.live + kBlock) * sets_, terms);
    y.reserve(data.live), weights.reserve(data.live), owners.reserve(data.live);
    starts.reserve(groups + 1), masses.reserve(groups), sizes.reserve(terms);
    for (int group = 0; group < groups; ++group) {
      starts[group] = count, masses[group] = data.sums[terms + group];
      for (const int row : screen.members(group)) {
        if (!(from.weights[row] > 0)) continue;
        for (int j = 0; j < dense_; ++j) x_[count * dense_ + j] = from.x.column(j)[row];
        for (int s = 0; s < sets_; ++s) {
          places_[count * sets_ + s] = std::min(from.x.places(s)[row], terms);
        }
        const double residual = from.y[row] - from.x.fitted(row, screen.anchor);
        y[count] = from_anchor ? std::clamp(residual, -kFarthest, kFarthest) : from.y[row];
        weights[count] = from.weights[row], owners[count++] = group;
      }
    }
    starts[groups] = count;
    for (int j = 0; j < terms; ++j) sizes[j] = j < dense_ ? 1 : data.sums[j] / data.weight + 1e-12;
  }

  // Writes each row's fit without its effect, up to a whole block of rows.
  template <typename Lanes>
  void multiply(const Lanes* point, Lanes* fitted) const {
    for (int row = 0; row < count; row += kBlock) {
      const Number* x = x_ + row * dense_;
      Lanes values[kBlock] = {};
      for (int j = 0; j < dense_; ++j) {
#pragma GCC unroll 8
        for (int k = 0; k < kBlock; ++k) values[k] += x[k * dense_ + j] * point[j];
      }
      for (int s = 0; s < sets_; ++s) {
#pragma GCC unroll 8
        for (int k = 0; k < kBlock; ++k) values[k] += point[places_[(row + k) * sets_ + s]];
      }
#pragma GCC unroll 8
      for (int k = 0; k < kBlock; ++k) fitted[row + k] = values[k];
    }
  }

  // Adds to two sums the terms of the listed rows, times the pair that `factors(row)` gives.
  template <typename Lanes, typename Factors>
  void add_transposed(const int32_t* listed, int n_listed, Factors factors, Lanes* firsts,
                      Lanes* seconds) const {
    constexpr int kSome = 4;
    for (int at = 0; at < n_listed; at += kSome) {
      Lanes first[kSome] = {}, second[kSome] = {};
      const Number* x[kSome];
#pragma GCC unroll 4
      for (int k = 0; k < kSome; ++k) {
        const int row = listed[std::min(at + k, n_listed - 1)];
        if (at + k < n_listed) std::tie(first[k], second[k]) = factors(row);
        x[k] = x_ + row * dense_;
        for (int s = 0; s < sets_; ++s) {
          const int place = places_[row * sets_ + s];
          firsts[place] += first[k], seconds[place] += second[k];
        }
      }
      // Row by row, so that a lane's sums do not depend on which rows the others have listed.
      for (int j = 0; j < dense_; ++j) {
        Lanes one = firsts[j], other = seconds[j];
#pragma GCC unroll 4
        for (int k = 0; k < kSome; ++k) one += x[k][j] * first[k], other += x[k][j] * second[k];
        firsts[j] = one, seconds[j] = other;
      }
    }
  }

  // Writes in one lane, which must hold zeros, a row's terms less those of its group's key.
  template <typename Lanes>
  void write_centred(int row, int key, int lane, Lanes* values) const {
    for (int j = 0; j < dense_; ++j) values[j][lane] = x_[row * dense_ + j] - x_[key * dense_ + j];
    for (int s = 0; s < sets_; ++s) {
      const int own = places_[row * sets_ + s], keys = places_[key * sets_ + s];
      if (own < terms) values[own][lane] += 1;
      if (keys < terms) values[keys][lane] -= 1;
    }
  }

  static constexpr int kBlock = 8;

 private:
  // Far beyond any move, and far short of overflow in single precision.
  static constexpr double kFarthest = 1e10;

  int dense_ = 0, sets_ = 0;
  Array<Number> x_;  // row by row
  Array<int32_t> places_;
};

// An edge from a vertex, in each lane: it lifts the fit of one row of the basis by 1, and holds the
// others. This is the pricing of pricing.h, for both precisions.
template <typename Lanes>
struct PanelEdge {
  Lanes slope, lift, tie_break;  // of the objective, the weighted fits and the ranking's direction
  Lanes square;                  // of its length
  Lanes weight;                  // of its row

  // Starts from the edge that lifts a whole group, and makes it hold the group's slots. That leaves
  // the edge of the group's key.
  void hold_slots(Lanes group, const Lanes* groups, const PanelEdge* slots, int count) {
    for (int k = 0; k < count; ++k) {
      const auto here = groups[k] == group;
      slope = here ? slope - slots[k].slope : slope;
      lift = here ? lift - slots[k].lift : lift;
      tie_break = here ? tie_break - slots[k].tie_break : tie_break;
      square = here ? square + slots[k].square : square;
    }
  }

  // Whether going up the edge, and down it, is no better: it climbs, or is flat and ranks lower.
  // `flat` and `still` are the tolerances of slope and lift for a unit of length.
  template <typename Number>
  auto holds(Number flat, Number still) const {
    const Lanes up = slope + weight, down = -slope, level = flat * flat * square;
    const Lanes rank = lift * lift > still * still * square ? lift : tie_break;
    return std::pair((up * up < level ? rank : up) >= 0, (down * down < level ? -rank : down) > 0);
  }
};

}  // namespace quantinfer
