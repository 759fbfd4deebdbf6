// Safe screening. A move of length d from the anchor changes a row's fit by at most d / nearness.
// With the rows in order of |residual| * nearness, only a prefix can change sides. The others keep
// the side that they have at the anchor, so their part of the gradient is known.
#pragma once

#include <array>

#include "sample.h"
#include "selection.h"

namespace quantinfer {

class Screen {
 public:
  const Sample* sample = nullptr;
  Array<double> anchor;
  Array<double> mass_below;  // the weighted column sums of the rows below the anchor
  double loss_above = 0, loss_below = 0;
  Array<Bits> below;  // for each vector of `rows()`

  // Sorting repays its cost only if fits end near the anchor. Without it, all rows are near.
  void place(const Sample& data, const double* start, bool sorted) {
    sample = &data, sorted_ = sorted, listed_ = false;
    anchor.fill(data.shape.width, 0);
    std::copy_n(start, data.shape.width, +anchor);
    residuals_.reserve(data.count);
    values_.reserve(data.count);
    below.reserve(data.count / kLanes);
    data.x.multiply(anchor, data.count, [&](int row, Vec fitted) {
      store(residuals_ + row, load(data.nudged + row) - fitted);
      below[row / kLanes] = less(load(data.nudged + row), fitted);
    });
    filled_ = sorted ? 0 : data.count;
    if (sorted) find_distances();
    weigh();
  }

  // Takes up the sample's present weights.
  void weigh() {
    const Sample& data = *sample;
    Vec above{}, under{};
    for (int row = 0; row < data.count; row += kLanes) {
      const Vec nudged = load(residuals_ + row), weights = load(data.weights + row);
      const Vec residuals = nudged - (load(data.nudged + row) - load(data.y + row));
      const Vec sunk = where(less(nudged, Vec{}), weights);
      store(values_ + row, sunk);
      above += (weights - sunk) * residuals, under -= sunk * residuals;
    }
    loss_above = sum(above), loss_below = sum(under);
    mass_below.fill(data.shape.width, 0);
    data.x.add_transposed(values_, data.count, mass_below);
    if (sorted_) Matrix::pick<double>(near_.weights, data.weights, order_, filled_);
  }

  // The loss at a point if every row kept the side that it has at the anchor, which is linear.
  template <typename Number>
  Number linear_loss(Number quantile, const Number* point) const {
    Number loss = quantile * loss_above + (1 - quantile) * loss_below;
    for (int j = 0; j < sample->shape.width; ++j) {
      loss += (mass_below[j] - quantile * sample->sums[j]) * (point[j] - anchor[j]);
    }
    return loss;
  }

  // An entry of a program's gradient at the anchor.
  double slope(const Task& task, int j) const {
    return task.linear[j] + mass_below[j] - task.quantile * sample->sums[j];
  }

  struct Ties {
    int on_fit;  // rows on the anchor's fit: with ties, more than a basis holds
    double gap;  // from that fit to the nearest other row
  };

  Ties ties() const {
    int on_fit = 0;
    Vec gaps = splat(1);
    for (int row = 0; row < sample->count; row += kLanes) {
      const Vec sizes = abs(load(residuals_ + row));
      const Bits live = less(Vec{}, load(sample->weights + row)), on = less(sizes, splat(kStill));
      on_fit += __builtin_popcount(live & on);
      gaps = min(gaps, sizes + where(on | ~live, splat(1)));
    }
    return {on_fit, -greatest(-gaps)};
  }

  bool is_below(unsigned row) const { return below[row / kLanes] >> (row % kLanes) & 1; }
  bool sorted() const { return sorted_; }
  const Rows& rows() const { return sorted_ ? near_ : *sample; }
  // Nudged residuals at the anchor, in the sample's order.
  const double* residuals() const { return residuals_; }

  // Returns how many of `rows()` can change sides within this distance of the anchor.
  int within(double distance) {
    if (!sorted_) return filled_;
    const int last = grade(distance * (1 + 1e-9));
    while (graded_ <= last || ordered_ < whole(ends_[last])) order_further(last);
    const int count = whole(ends_[last]);
    if (count > filled_) fetch(count);
    return count;
  }

  struct Members {
    const int32_t *first, *last;
    const int32_t* begin() const { return first; }
    const int32_t* end() const { return last; }
  };

  // Returns the rows of a group.
  Members members(int group) {
    if (!listed_) list_members();
    return {members_ + starts_[group], members_ + starts_[group + 1]};
  }

 private:
  // Finds how far the fit must move to reach each row.
  void find_distances() {
    const Sample& data = *sample;
    distances_.reserve(data.count);
    for (int row = 0; row < data.count; row += kLanes) {
      // What is left after the nudge holds for the true outcome too.
      const Vec nudges = load(data.nudged + row) - load(data.y + row);
      store(distances_ + row,
            (abs(load(residuals_ + row)) - abs(nudges)) * load(data.nearness + row));
    }
    graded_ = ordered_ = 0;
    grades_.reserve(data.count), order_.reserve(data.count), shell_.reserve(data.count);
    near_.x.reserve(data.shape, data.shape.sets, data.count);
    near_.reserve(data.count);
  }

  // Puts in order the rows of the next grades, to an octave beyond `last`. Most are never needed.
  void order_further(int last) {
    const int end = std::min(std::max(last, graded_) + 9, kGrades);
    const Vec low = splat(least_of_grade(graded_)), high = splat(least_of_grade(end));
    int32_t* next = shell_;
    for (int row = 0; row < sample->count; row += kLanes) {
      const Vec distances = load(distances_ + row);
      const Bits under = end < kGrades ? less(distances, high) : kAllLanes;
      next = append(next, graded_ ? under & ~less(distances, low) : under, row);
    }
    const int count = static_cast<int>(next - shell_);
    for (int k = 0; k < count; ++k) grades_[k] = grade(distances_[shell_[k]]);
    int32_t* order = order_ + ordered_;
    const std::array<int, kGrades> ends = sort_by_grade(grades_, count, order);
    for (int k = 0; k < count; ++k) order[k] = shell_[order[k]];
    for (; graded_ < end; ++graded_) ends_[graded_] = ordered_ + ends[graded_];
    ordered_ += count;
  }

  // Rows are copied into order only when a fit first comes near them.
  void fetch(int count) {
    const int32_t* listed = order_ + filled_;
    near_.x.take(filled_, sample->x, listed, count - filled_);
    for (auto field : {&Rows::y, &Rows::weights, &Rows::nudged, &Rows::nearness}) {
      Matrix::pick<double>(near_.*field + filled_, sample->*field, listed, count - filled_);
    }
    for (; filled_ < count; filled_ += kLanes) {
      below[filled_ / kLanes] = less(gather(residuals_, order_ + filled_), Vec{});
    }
  }

  void list_members() {
    const Shape& shape = sample->shape;
    const int count = within(kInfinity);
    const int32_t* effects = rows().x.effects();
    // The rows that belong nowhere make one group more.
    starts_.fill(shape.groups() + 3, 0);
    members_.reserve(count);
    for (int row = 0; row < count; ++row) ++starts_[effects[row] - shape.terms + 2];
    for (int k = 2; k < shape.groups() + 3; ++k) starts_[k] += starts_[k - 1];
    for (int row = 0; row < count; ++row) members_[starts_[effects[row] - shape.terms + 1]++] = row;
    listed_ = true;
  }

  bool sorted_ = false, listed_ = false;
  int filled_ = 0;
  int graded_ = 0, ordered_ = 0;  // the grades, and their rows, that `order_` holds so far
  Rows near_;
  std::array<int, kGrades> ends_{};
  Array<double> residuals_, values_, distances_;
  Array<uint16_t> grades_;
  Array<int32_t> order_, shell_, starts_, members_;
};

}  // namespace quantinfer
