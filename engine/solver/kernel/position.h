// Where a fit stands: its point, the side of every row, and the gradient that those sides give.
// A row on the fit counts as above it.
#pragma once

#include "screen.h"

namespace quantinfer {

struct Position {
  Screen* screen = nullptr;
  double quantile = 0;
  Array<double> linear;  // the whole linear term
  double factor = 1;     // on the linear term
  Array<double> point, gradient;
  Array<Bits> flipped;      // rows of the screen that are not on the side they have at its anchor
  int seen = 0;             // the rows that have been looked at
  Array<double> residuals;  // nudged, at the last look
  Array<double> values;     // room for a number a row
  Array<int32_t> list;      // and for a list of rows
  double reads = 0;

  const Sample& sample() const { return *screen->sample; }

  void start(Screen& from, const Task& task, double kept) {
    screen = &from, quantile = task.quantile, factor = kept, seen = 0, reads = 0;
    const int width = sample().shape.width, count = sample().count;
    linear.fill(width, 0);
    std::copy_n(task.linear, width, +linear);
    point.reserve(width);
    copy(point, from.anchor, width + 1);
    // The effects are read in whole vectors from where they begin, and so past the end.
    gradient.fill(width, 0);
    restore_gradient();
    flipped.fill(count / kLanes, 0);
    residuals.reserve(count);
    values.reserve(count);
    list.reserve(count);
  }

  // Sets the gradient to what it is with every row on the side that it has at the anchor.
  void restore_gradient() {
    for (int j = 0; j <= sample().shape.width; j += kLanes) {
      const Vec loss = load(screen->mass_below + j) - quantile * load(sample().sums + j);
      store(gradient + j, loss + factor * load(linear + j));
    }
  }

  double distance() const { return sample().length(screen->anchor, point); }

  // Returns the rows to look at for this distance from the anchor. They never get fewer.
  int look(double distance) {
    seen = std::max(seen, screen->within(distance));
    reads += seen;
    return seen;
  }

  Bits sides(unsigned row) const { return screen->below[row / kLanes] ^ flipped[row / kLanes]; }
  bool is_below(unsigned row) const { return sides(row) >> (row % kLanes) & 1; }

  void flip(unsigned row) { flipped[row / kLanes] ^= 1 << (row % kLanes); }

  // Computes the residuals within a distance, and lists the rows that are not on their side.
  int find_crossed(double distance) {
    const int count = look(distance);
    const double* nudged = screen->rows().nudged;
    const Bits *was = screen->below, *since = flipped;
    double* found = residuals;
    int32_t* end = list;
    screen->rows().x.multiply(point, count, [=, &end](unsigned row, Vec fitted) {
      const Vec values = load(nudged + row) - fitted;
      store(found + row, values);
      end = append(end, less(values, Vec{}) ^ was[row / kLanes] ^ since[row / kLanes], row);
    });
    return static_cast<int>(end - list);
  }

  // Puts every row within a distance on its side.
  void sweep(double distance) {
    const int crossed = find_crossed(distance);
    const Rows& rows = screen->rows();
    for (int k = 0; k < crossed; ++k) {
      const int row = list[k];
      flip(row);
      rows.x.add_row(row, -std::copysign(rows.weights[row], residuals[row]), gradient);
    }
  }
};

}  // namespace quantinfer
