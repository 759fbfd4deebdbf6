// Descent from vertex to vertex: long steps, steepest edges, rank-one updates. The method is that
// of Barrodale and Roberts (1973), started from any point.
#pragma once

#include "pricing.h"
#include "selection.h"

namespace quantinfer {

class Simplex {
 public:
  enum class End {
    kOptimal,     // on the working set
    kOpenEdge,    // no row of the working set stops `move`, which goes in `direction`
    kOpenEffect,  // nor the effect of `group`, which goes the way of `move.sign`
    kTired,
  };

  WorkingSet set;
  Basis basis;
  Pricing pricing;
  Move move;
  Array<double> direction;
  int group = 0;

  void start(Position& position) {
    at_ = &position;
    const Sample& data = position.sample();
    set.start(position);
    basis.start(data.shape);
    pricing.start(data, set, basis);
    direction.fill(data.shape.width, 0);
    mix_.fill(basis.pitch, 0);
    rates_.reserve(data.count);
    search_.reserve(data.count);
    moves_left_ = 2000 + 400 * static_cast<int64_t>(data.shape.terms);
  }

  // Walks on from where it last stopped.
  End walk(bool refine) {
    for (; moves_left_ > 0; --moves_left_) {
      while ((group = set.next_unsettled()) >= 0) {
        if (!shift_effect()) return set.unsettle(group), End::kOpenEffect;
      }
      pricing.price(at_->gradient, refine);
      move = pricing.choose();
      if (move.slot < 0) return End::kOptimal;
      if (!std::isfinite(move.descent)) break;
      if (!pivot()) return --moves_left_, End::kOpenEdge;
    }
    return End::kTired;
  }

  // Returns the way in which the effect of a group that fills no slot improves, or 0.
  Move price_effect(int of) const {
    if (basis.slots[of]) return {};
    const int place = basis.shape.terms + of, key = basis.keys[of];
    const double flat = kFlat * at_->sample().sums[place], slope = at_->gradient[place];
    const double up = slope + (key >= 0 ? set.weights[key] : 0);
    if (up < -flat) return {-1, true, 1, -up - flat, 1};
    if (-slope < flat || key < 0) return {-1, true, -1, slope - flat, 1};
    return {};
  }

 private:
  // Stands for a residual that is zero by chance, to keep its row on one side.
  static constexpr double kTiny = 1e-200;

  // Gives a group a better key. Its effect moves independently of all else.
  bool shift_effect() {
    move = price_effect(group);
    if (move.sign == 0) return true;
    int32_t* members = at_->list;
    int count = 0;
    for (int row = set.heads[group]; row >= 0; row = set.next[row], ++count) {
      members[count] = row;
      search_.urgencies[count] = move.sign / set.residuals[row];
      search_.gains[count] = set.weights[row];
    }
    store(search_.urgencies + count, Vec{});
    store(search_.gains + count, Vec{});
    const int found = search_.stop(whole(count), move.descent);
    if (found < 0) return false;
    const int entering = members[found], leaving = basis.keys[group];
    const double shift = set.residuals[entering];
    set.set_residual(entering, kInfinity);
    for (int k = 0; k < count; ++k) set.set_residual(members[k], set.residuals[members[k]] - shift);
    if (leaving >= 0) set.set_residual(leaving, -shift - move.sign * kTiny);
    at_->point[basis.shape.terms + group] += shift;
    basis.set_key(set, group, entering);
    return true;
  }

  void aim() {
    const Shape& shape = basis.shape;
    if (move.by_key) {
      const int own = basis.groups[move.slot];
      for (int k = 0; k < shape.terms; ++k) mix_[k] = basis.groups[k] == own ? -move.sign : 0;
      basis.combine(mix_, direction);
    } else {
      for (int j = 0; j < shape.terms; ++j) direction[j] = move.sign * basis.edge_row(j)[move.slot];
    }
    if (shape.groups()) basis.follow_keys(direction);
    if (move.by_key) direction[shape.terms + basis.groups[move.slot]] += move.sign;
  }

  bool pivot() {
    aim();
    const int count = whole(set.size);
    const Vec still = splat(kStill * move.length);
    double *residuals = set.residuals, *rates = rates_;
    double *urgencies = search_.urgencies, *gains = search_.gains;
    const double* weights = set.weights;
    set.x.multiply(direction, count, [=](int row, Vec rate) {
      store(rates + row, rate);
      store(urgencies + row, where(less(still, abs(rate)), rate / load(residuals + row)));
      store(gains + row, abs(rate) * load(weights + row));
    });
    at_->reads += count;
    const int entering = search_.stop(count, move.descent);
    if (entering < 0) return false;

    const double rate = rates[entering], time = residuals[entering] / rate;
    const bool was_below = residuals[entering] < 0;
    int32_t *crossed = at_->list, *end = crossed;
    for (int row = 0; row < count; row += kLanes) {
      const Vec before = load(residuals + row), after = before - time * load(rates + row);
      store(residuals + row, after);
      end = append(end, less(before, Vec{}) ^ less(after, Vec{}), row);
    }
    for (; crossed < end; ++crossed) {
      if (*crossed != entering) set.cross(*crossed, residuals[*crossed] < 0);
    }
    if (was_below) set.cross(entering, false);
    residuals[entering] = kInfinity;
    const int leaving = move.by_key ? basis.keys[basis.groups[move.slot]] : basis.rows[move.slot];
    if (leaving >= 0) set.set_residual(leaving, -move.sign * (time + kTiny));
    add_scaled(at_->point, time, direction, basis.shape.width);
    basis.exchange(set, move.slot, move.by_key, entering, direction, rate);
    pricing.update(move.slot);
    return true;
  }

  Position* at_ = nullptr;
  LineSearch search_;
  Array<double> rates_, mix_;
  int64_t moves_left_ = 0;
};

}  // namespace quantinfer
