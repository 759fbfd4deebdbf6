// The rows that the simplex can see. Any other keeps its side, so its loss is linear (Portnoy and
// Koenker, 1997). Rows join and never leave, so a fit ends with all of them at the worst.
#pragma once

#include "position.h"

namespace quantinfer {

class WorkingSet {
 public:
  Matrix x;
  int size = 0;
  Array<double> weights;
  Array<double> residuals;  // nudged; infinite on the basis, which no move can then meet
  Array<int32_t> sources;   // each row's place in the screen
  Array<Bits> taken;        // for each vector of the screen's rows
  // The rows of each group, as linked lists that end in -1.
  Array<int32_t> heads, next;

  void start(Position& position) {
    at_ = &position, size = 0;
    const Sample& data = position.sample();
    shape_ = data.shape;
    x.reserve(shape_, shape_.sets, data.count);
    weights.reserve(data.count);
    residuals.reserve(data.count);
    sources.reserve(data.count);
    taken.fill(data.count / kLanes, 0);
    if (!shape_.groups()) return;
    heads.fill(shape_.groups(), -1);
    next.reserve(data.count);
    unsettled_.reserve(shape_.groups());
    waiting_.fill(shape_.groups(), 0);
    n_unsettled_ = 0;
    unsettle_all();
  }

  bool holds(int source) const { return taken[source / kLanes] >> (source % kLanes) & 1; }
  int group(int row) const { return x.effects()[row] - shape_.terms; }

  // Adds the first `count` rows of the position's list, whose residuals it has just computed.
  // Skips those with no weight and those that are here. Returns how many joined.
  int admit(int count) {
    Position& at = *at_;
    const Rows& from = at.screen->rows();
    const int first = size;
    int last = first;
    for (int k = 0; k < count; ++k) {
      const int source = sources[last] = at.list[k];
      last += from.weights[source] > 0 && !holds(source);
    }
    size = last;
    x.take(first, from.x, sources + first, last - first);
    x.clear(last, whole(last));
    for (int row = first; row < last; ++row) {
      const int source = sources[row];
      taken[source / kLanes] |= 1 << (source % kLanes);
      weights[row] = from.weights[source], residuals[row] = at.residuals[source];
      if ((residuals[row] < 0) != at.is_below(source)) cross(row, residuals[row] < 0);
    }
    link(first);
    for (int row = last; row < whole(last); ++row) weights[row] = 0, residuals[row] = kInfinity;
    return last - first;
  }

  // Starts with every row. The position must have just swept them all.
  void admit_all() {
    const Rows& from = at_->screen->rows();
    size = at_->seen;
    x.take_first(from.x, size);
    copy(weights, from.weights, size);
    for (int row = 0; row < size; row += kLanes) {
      const Bits live = less(Vec{}, load(weights + row));
      store(residuals + row,
            where(live, load(at_->residuals + row)) + where(~live, splat(kInfinity)));
      append(sources + row, kAllLanes, row);
      taken[row / kLanes] = kAllLanes;
    }
    link(0);
  }

  // Accounts for a row that has changed sides.
  void cross(int row, bool below) {
    at_->flip(sources[row]);
    x.add_row(row, below ? weights[row] : -weights[row], at_->gradient);
    if (shape_.groups()) unsettle(group(row));
  }

  void set_residual(int row, double value) {
    if ((value < 0) != (residuals[row] < 0)) cross(row, value < 0);
    residuals[row] = value;
  }

  // Groups whose effects may no longer be the best for the present coefficients.
  void unsettle(int group) {
    unsettled_[n_unsettled_] = group;
    n_unsettled_ += !waiting_[group];
    waiting_[group] = 1;
  }

  void unsettle_all() {
    for (int group = 0; group < shape_.groups(); ++group) {
      if (at_->sample().sums[shape_.terms + group] > 0) unsettle(group);
    }
  }

  // Returns such a group, or -1.
  int next_unsettled() {
    if (!shape_.groups() || !n_unsettled_) return -1;
    waiting_[unsettled_[--n_unsettled_]] = 0;
    return unsettled_[n_unsettled_];
  }

 private:
  void link(int first) {
    for (int row = first; shape_.groups() && row < size; ++row) {
      if (weights[row] > 0) next[row] = heads[group(row)], heads[group(row)] = row;
    }
  }

  Position* at_ = nullptr;
  Shape shape_{};
  Array<int32_t> unsettled_, waiting_;
  int n_unsettled_ = 0;
};

}  // namespace quantinfer
