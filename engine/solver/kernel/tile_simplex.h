// The walk of `Simplex`, for a tile of programs. It knows nothing of ties, rays or singular
// designs: a lane that meets one ends on a basis that the certificate refuses.
#pragma once

#include "tile_approach.h"

namespace quantinfer {

class TileSimplex {
 public:
  // As in `Basis`, with -1 for the row of an empty slot.
  Floats point[kTileTerms], edges[kTileTerms][kTileTerms];
  Ints rows[kTileTerms];

  // Takes at most `moves` pivots from a point with this gradient. Leaves the working set as it was.
  void walk(TileSet& set, const Floats* start, const Floats* gradient, int moves) {
    set_ = &set, p_ = set_->terms, walking_ = Ints{} - 1;
    for (int j = 0; j < p_; ++j) {
      point[j] = start[j], gradient_[j] = gradient[j];
      rows[j] = Ints{} - 1, slot_y_[j] = slot_weights_[j] = Floats{};
      for (int k = 0; k < p_; ++k) edges[j][k] = splat(float(j == k)), slot_x_[j][k] = Floats{};
    }
    for (; moves > 0 && choose(); --moves) pivot();
    for (int k = 0; k < p_; ++k) set_outcomes(rows[k], slot_y_[k]);
  }

 private:
  // A step passes fewer than this many rows.
  static constexpr int kMet = 3;
  static constexpr float kNever = 1e-12f;
  // The bits that hold a row's number.
  static constexpr int32_t kTags = 1023;

  // Aims along the steepest edge, but first along any of an empty slot. Returns whether any lane
  // has one.
  bool choose() {
    Floats steepest{}, slope{};
    slot_ = Ints{} - 1, descent_ = Floats{};
    for (int k = 0; k < p_; ++k) {
      Floats own{}, squares{};
      for (int j = 0; j < p_; ++j) {
        own += gradient_[j] * edges[j][k], squares += edges[j][k] * edges[j][k];
      }
      const Floats fall = max(own, -own - slot_weights_[k]), plain = fall * abs(fall) / squares;
      const Floats steepness = rows[k] < 0 ? (plain + 1) * 1e12f : plain;
      const Ints better = steepness > steepest;
      steepest = better ? steepness : steepest, slot_ = better ? k - Ints{} : slot_;
      descent_ = better ? fall : descent_, slope = better ? own : slope;
    }
    walking_ &= slot_ >= 0;
    rising_ = slope < 0;
    for (int j = 0; j < p_; ++j) {
      Floats edge{};
      for (int k = 0; k < p_; ++k) edge = slot_ == k ? edges[j][k] : edge;
      direction_[j] = rising_ ? edge : -edge;
    }
    return marked(walking_);
  }

  // Finds the rows that are met first, as their urgencies (see `LineSearch`) with their numbers
  // written over the last bits.
  void search(Floats (&met)[kMet]) const {
    Floats found[kMet] = {};
    for (int row = 0; row < set_->size; row += kBlock) {
      const Floats* x = set_->x + row * p_;
      Floats residuals[kBlock], rates[kBlock] = {};
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) residuals[k] = set_->y[row + k];
      for (int j = 0; j < p_; ++j) {
#pragma GCC unroll 4
        for (int k = 0; k < kBlock; ++k) {
          residuals[k] -= x[k * p_ + j] * point[j], rates[k] += x[k * p_ + j] * direction_[j];
        }
      }
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) {
        Floats urgency = Floats((Ints(rates[k] / residuals[k]) & ~kTags) | (row + k));
#pragma GCC unroll 4
        for (Floats& best : found) {
          const Floats lesser = min(best, urgency);
          best = max(urgency, best), urgency = lesser;
        }
      }
    }
    std::copy_n(found, kMet, met);
  }

  void pivot() {
    Floats met[kMet], x[kTileTerms], entering_x[kTileTerms], weight{}, rate{};
    search(met);
    walking_ &= met[0] > kNever;
    Ints entering = Ints{} - 1, going = walking_;
    for (int j = 0; j < p_; ++j) entering_x[j] = Floats{};
    for (int m = 0; m < kMet && marked(going); ++m) {
      const Ints row = Ints(met[m]) & kTags;
      const Floats own_weight = gather(set_->weights, row);
      Floats own_rate{};
      for (int j = 0; j < p_; ++j)
        own_rate += (x[j] = gather(set_->x + j, row * p_)) * direction_[j];
      descent_ -= own_weight * abs(own_rate);
      const Ints passes = m + 1 < kMet ? going & (descent_ > 0) & (met[m + 1] > kNever) : Ints{};
      // A row that the fit rises past is then below it. One that enters counts as above it.
      const Floats change = own_rate > 0 ? (passes ? own_weight : Floats{})  //
                                         : (going ? -own_weight : Floats{});
      for (int j = 0; j < p_; ++j) {
        gradient_[j] += change * x[j], entering_x[j] = going ? x[j] : entering_x[j];
      }
      entering = going ? row : entering, weight = going ? own_weight : weight;
      rate = going ? own_rate : rate, going = passes;
    }
    exchange(entering, entering_x, weight, rate);
  }

  // Moves the lanes that are walking to their entering rows, and gives those the slots.
  void exchange(Ints entering, const Floats* x, Floats weight, Floats rate) {
    const Floats scale = walking_ ? 1 / rate : Floats{};
    const Floats y = gather(set_->y, entering & walking_);
    Floats residual = y, left_y{};
    for (int j = 0; j < p_; ++j) residual -= x[j] * point[j];
    for (int j = 0; j < p_; ++j) point[j] += residual * (direction_[j] *= scale);
    Ints leaving = Ints{} - 1;
    for (int k = 0; k < p_; ++k) {
      const Ints here = walking_ & (slot_ == k), filled = here & (rows[k] >= 0);
      const Floats sunk = filled & rising_ ? slot_weights_[k] : Floats{};
      Floats pull{};
      for (int j = 0; j < p_; ++j) pull += x[j] * edges[j][k];
      for (int j = 0; j < p_; ++j) {
        gradient_[j] += filled ? sunk * slot_x_[k][j] : Floats{};
        edges[j][k] = here ? direction_[j] : edges[j][k] - pull * direction_[j];
        slot_x_[k][j] = here ? x[j] : slot_x_[k][j];
      }
      leaving = here ? rows[k] : leaving, rows[k] = here ? entering : rows[k];
      left_y = here ? slot_y_[k] : left_y, slot_y_[k] = here ? y : slot_y_[k];
      slot_weights_[k] = here ? weight : slot_weights_[k];
    }
    set_outcomes(leaving, left_y);
    // No move can then meet a row of the basis.
    set_outcomes(entering, splat(TileSet::kFar));
  }

  void set_outcomes(Ints chosen, Floats values) {
    for (int lane = 0; lane < kTile; ++lane) {
      if (chosen[lane] >= 0) set_->y[chosen[lane]][lane] = values[lane];
    }
  }

  TileSet* set_ = nullptr;
  int p_ = 0;
  Floats gradient_[kTileTerms], direction_[kTileTerms], descent_;
  Floats slot_x_[kTileTerms][kTileTerms], slot_y_[kTileTerms], slot_weights_[kTileTerms];
  Ints walking_, slot_, rising_;
};

}  // namespace quantinfer
