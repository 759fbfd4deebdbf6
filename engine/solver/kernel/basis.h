// A vertex fits one row for each term and each group. A group's row, its key, fixes its effect.
// The other rows fill the slots. Measured from their groups' keys they form a square system in the
// terms alone, so nothing here grows faster than the number of groups.
#pragma once

#include "working_set.h"

namespace quantinfer {

class Basis {
 public:
  // A slot with no row holds its coordinate where the walk began. Such slots are filled first. One
  // is idle when no row moves along its edge: the design is singular in that direction.
  static constexpr int kEmpty = -1, kIdle = -2;

  Shape shape{};
  int pitch = 0;
  // Column j is the edge that lifts the fit of slot j's row by 1 and holds the other rows.
  Array<double> edges;
  Array<int32_t> rows, groups;  // of each slot
  Array<int32_t> keys, slots;   // of each group: its key or kEmpty, and how many slots it fills
  Matrix key_rows;

  void start(const Shape& of) {
    shape = of, pitch = whole(shape.terms);
    edges.fill(static_cast<size_t>(shape.terms) * pitch, 0);
    for (int j = 0; j < shape.terms; ++j) edge_row(j)[j] = 1;
    rows.fill(shape.terms, kEmpty);
    reduced_.fill(shape.width, 0);
    pulls_.reserve(pitch);
    if (!shape.groups()) return;
    groups.fill(shape.terms, kEmpty);
    keys.fill(shape.groups(), kEmpty);
    slots.fill(shape.groups(), 0);
    key_rows.reserve(shape, shape.sets - 1, shape.groups());
    key_rows.clear(0, whole(shape.groups()));
  }

  double* edge_row(int term) { return edges + static_cast<size_t>(term) * pitch; }

  void set_key(const WorkingSet& set, int group, int32_t row) {
    keys[group] = row;
    key_rows.take(group, set.x, &row, 1);
  }

  // Reduces a linear form in points to one in the terms, with the effects following the keys.
  const double* reduce(const double* form) {
    if (!shape.groups()) return form;
    std::fill_n(+reduced_, shape.terms, 0.0);
    key_rows.add_transposed(form + shape.terms, whole(shape.groups()), reduced_);
    for (int j = 0; j < shape.terms; ++j) reduced_[j] = form[j] - reduced_[j];
    return reduced_;
  }

  // Evaluates a form in the terms on every slot's edge.
  void along(const double* form, double* values) {
    if (pitch <= 2 * kLanes) {
      for (int k = 0; k < pitch; k += kLanes) {
        Vec total{};
        for (int j = 0; j < shape.terms; ++j) total += form[j] * load(edge_row(j) + k);
        store(values + k, total);
      }
      return;
    }
    std::fill_n(values, pitch, 0.0);
    for (int j = 0; j < shape.terms; ++j) {
      if (form[j] != 0) add_scaled(values, form[j], edge_row(j), pitch);
    }
  }

  // Sets the terms of a direction to a mix of the slots' edges.
  void combine(const double* mix, double* direction) {
    for (int j = 0; j < shape.terms; ++j) {
      Vec total{};
      for (int k = 0; k < pitch; k += kLanes) total += load(mix + k) * load(edge_row(j) + k);
      direction[j] = sum(total);
    }
  }

  // Sets the effects of a direction so that it holds the keys.
  void follow_keys(double* direction) const {
    double* effects = direction + shape.terms;
    key_rows.multiply(direction, shape.groups(), [&](int k, Vec fit) { store(effects + k, -fit); });
  }

  // Adds a multiple of a row, measured from its group's key, to the terms of a form.
  void add_centred(const WorkingSet& set, int row, double factor, double* form) const {
    set.x.add_row(row, factor, form);
    if (shape.groups()) set.x.add_row(keys[set.group(row)], -factor, form);
  }

  // Gives a slot to the row that a direction has met at this rate. If `by_key`, the key of the
  // slot's group left, and the slot's old row takes its place.
  void exchange(WorkingSet& set, int slot, bool by_key, int row, const double* direction,
                double rate) {
    set.x.write_row(row, reduced_, shape.terms);
    if (shape.groups()) set.x.add_row(keys[set.group(row)], -1, reduced_);
    along(reduced_, pulls_);
    double* own = pulls_ + (slot & -kLanes);
    const Bits lane = 1 << slot % kLanes;
    store(own, where(~lane, load(own)) - where(lane, splat(1)));
    const double scale = -1 / rate;
    for (int j = 0; j < shape.terms; ++j) {
      double* values = edge_row(j);
      store(values + (slot & -kLanes), where(~lane, load(values + (slot & -kLanes))));
      if (direction[j] != 0) add_scaled(values, direction[j] * scale, pulls_, pitch);
    }
    if (shape.groups()) {
      if (by_key) set_key(set, groups[slot], rows[slot]);
      if (rows[slot] >= 0) --slots[groups[slot]], set.unsettle(groups[slot]);
      ++slots[groups[slot] = set.group(row)];
    }
    rows[slot] = row;
  }

 private:
  Array<double> reduced_, pulls_;
};

}  // namespace quantinfer
