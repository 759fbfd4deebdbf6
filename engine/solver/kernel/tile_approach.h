// Brings a tile of programs close to their optima, and finds the rows that are then nearest.
// Points and outcomes are measured from the anchor's fit, so that single precision suffices.
#pragma once

#include "curvature.h"
#include "floats.h"
#include "plan.h"

namespace quantinfer {

constexpr int kTileTerms = 16;
// Rows are taken this many at a time, so that their chains of operations overlap.
constexpr int kBlock = std::min(kLanes, 4);

// A working set for each lane.
struct TileSet {
  // The outcome of a row that no fit can reach.
  static constexpr float kFar = 1e20f;

  int terms = 0, size = 0;
  Array<Floats> x, y, weights;  // `x` is row by row
  Array<Ints> sources;          // each row's place in the screen
};

class TileApproach {
 public:
  Floats point[kTileTerms], gradient[kTileTerms];
  TileSet set;

  // The sample's nudges, which single precision cannot see, are magnified to about `nudge`.
  void start(Screen& screen, const Curvature& curvature, Plan plan, double nudge) {
    magnifier_ = nudge / kNudges[0];
    screen_ = &screen, curvature_ = &curvature, steps_ = plan.steps, wanted_ = plan.near,
    filled_ = 0;
    set.terms = p_ = screen.sample->shape.dense;
    const size_t count = screen.sample->count;
    x_.reserve(count * p_);
    for (Array<float>* values : {&y_, &weights_, &sunk_, &nearness_}) values->reserve(count);
    room_ = wanted_ ? whole(2 * wanted_) : count;
    set.x.reserve(room_ * p_);
    set.y.reserve(room_), set.weights.reserve(room_), set.sources.reserve(room_);
    if (wanted_) return;
    set.size = look(kInfinity);
    for (int lane = 0; lane < kTile; ++lane) {
      for (int row = 0; row < set.size; ++row) admit(lane, row, row);
    }
  }

  // Takes `kTile` tasks, and a few Newton steps for each, whose lengths follow the secants.
  void run(const Task* tasks) {
    const Sample& data = *screen_->sample;
    for (int j = 0; j < p_; ++j) {
      for (int lane = 0; lane < kTile; ++lane) {
        anchored_[j][lane] = screen_->slope(tasks[lane], j);
      }
      point[j] = Floats{}, gradient[j] = anchored_[j];
    }
    Floats length = splat(float(1 / data.weight)), move[kTileTerms];
    // A gradient's length is about how many rows must still change sides. A lane with more than its
    // working set is likely to hold takes further steps, as it would otherwise start again.
    const float enough = kReach * std::max(wanted_, 16) * data.weight / data.live;
    const int most = steps_ + (data.live <= kShortRows ? kFurtherSteps : 0);
    for (int taken = 0; taken < most; ++taken) {
      Floats before{}, after{}, squares{};
      for (int j = 0; j < p_; ++j) squares += gradient[j] * gradient[j];
      const Ints going = taken < steps_ ? Ints{} - 1 : squares > enough * enough;
      if (!marked(going)) break;
      for (int j = 0; j < p_; ++j) {
        Floats own{};
        for (int k = 0; k < p_; ++k)
          own -= float(curvature_->inverse[j * whole(p_) + k]) * gradient[k];
        move[j] = own, before += own * gradient[j], point[j] += going ? length * own : Floats{};
      }
      find_gradient();
      for (int j = 0; j < p_; ++j) after += move[j] * gradient[j];
      length /= min(max(1 - after / before, splat(1 / kGrow)), splat(1 / kShrink));
    }
    if (wanted_) admit_nearest();
  }

 private:
  // On longer samples a further step costs more than it spares.
  static constexpr int kFurtherSteps = 4, kShortRows = 8192;
  static constexpr float kReach = 0.1f;
  // As in `Approach`.
  static constexpr float kShrink = 0.2f, kGrow = 2;

  // Returns how many of the screen's rows lie within a distance, and copies any that are new.
  int look(double distance) {
    const int count = screen_->within(distance);
    const Rows& from = screen_->rows();
    for (int row = filled_; row < count; row = ++filled_) {
      for (int j = 0; j < p_; ++j) x_[size_t(row) * p_ + j] = from.x.column(j)[row];
      const double nudge = magnifier_ * (from.nudged[row] - from.y[row]);
      const double residual = from.y[row] - from.x.fitted(row, screen_->anchor) + nudge;
      const double far = TileSet::kFar;
      y_[row] = from.weights[row] > 0 ? std::clamp(residual, -far, far) : far;
      weights_[row] = from.weights[row], nearness_[row] = from.nearness[row];
      sunk_[row] = screen_->is_below(row) ? weights_[row] : 0;
    }
    return count;
  }

  double farthest() const {
    Floats squares{};
    for (int j = 0; j < p_; ++j) squares += point[j] * point[j];
    return std::sqrt(greatest(squares));
  }

  void find_residuals(int row, Floats (&residuals)[kBlock]) const {
    const float* x = x_ + size_t(row) * p_;
#pragma GCC unroll 4
    for (int k = 0; k < kBlock; ++k) residuals[k] = splat(y_[row + k]);
    for (int j = 0; j < p_; ++j) {
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) residuals[k] -= x[k * p_ + j] * point[j];
    }
  }

  // A row that only other lanes reach adds exactly zero, so no lane depends on them.
  void find_gradient() {
    const int count = look(farthest());
    std::copy_n(anchored_, p_, gradient);
    for (int row = 0; row < count; row += kBlock) {
      Floats changes[kBlock];
      find_residuals(row, changes);
#pragma GCC unroll 4
      for (int k = 0; k < kBlock; ++k) {
        changes[k] = (changes[k] < 0 ? splat(weights_[row + k]) : Floats{}) - sunk_[row + k];
      }
      const float* x = x_ + size_t(row) * p_;
      for (int j = 0; j < p_; ++j) {
        Floats total = x[j] * changes[0];
#pragma GCC unroll 4
        for (int k = 1; k < kBlock; ++k) total += x[k * p_ + j] * changes[k];
        gradient[j] += total;
      }
    }
  }

  void admit_nearest() {
    const float limit = wanted_ * curvature_->spacing;
    const int count = look(farthest() + limit);
    int sizes[kTile] = {};
    for (int first = 0; first < count; first += 32) {
      // One bit a row.
      Ints near{};
      for (int row = first; row < std::min(count, first + 32); row += kBlock) {
        Floats residuals[kBlock];
        find_residuals(row, residuals);
#pragma GCC unroll 4
        for (int k = 0; k < kBlock; ++k) {
          const int32_t bit = 1u << (row + k - first);
          near = abs(residuals[k]) * nearness_[row + k] < limit ? near | bit : near;
        }
      }
      for (unsigned lanes = marked(near != 0); lanes; lanes &= lanes - 1) {
        const int lane = __builtin_ctz(lanes);
        for (uint32_t left = near[lane]; left && sizes[lane] < room_; left &= left - 1) {
          admit(lane, sizes[lane]++, first + __builtin_ctz(left));
        }
      }
    }
    set.size = whole(*std::max_element(sizes, sizes + kTile));
    for (int lane = 0; lane < kTile; ++lane) {
      for (int row = sizes[lane]; row < set.size; ++row) {
        admit(lane, row, 0);
        set.y[row][lane] = TileSet::kFar;
      }
    }
  }

  void admit(int lane, int row, int source) {
    for (int j = 0; j < p_; ++j) set.x[row * p_ + j][lane] = x_[size_t(source) * p_ + j];
    set.y[row][lane] = y_[source], set.weights[row][lane] = weights_[source];
    set.sources[row][lane] = source;
  }

  Screen* screen_ = nullptr;
  const Curvature* curvature_ = nullptr;
  double magnifier_ = 0;
  int p_ = 0, filled_ = 0, steps_ = 0, wanted_ = 0, room_ = 0;
  // The screen's rows. `x_` is row by row, and `sunk_` has the weights of those below the anchor.
  Array<float> x_, y_, weights_, sunk_, nearness_;
  Floats anchored_[kTileTerms];  // the gradient at the anchor
};

}  // namespace quantinfer
