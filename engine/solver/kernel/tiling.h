// Solves programs that share an anchor a tile at a time, one in each lane of a vector. A program on
// its own spends most of its time waiting for sums across lanes, for branches and for memory. A
// tile has no such sums, few branches, and reads each row once for all its lanes. It guesses the
// optimal bases in single precision, so nothing but its certificate needs to be right.
#pragma once

#include <numeric>

#include "tile_certificate.h"

namespace quantinfer {

class Tiling {
 public:
  // A crowd of tied rows that overfills the working set would send most lanes of a tile back.
  static bool suits(const Screen& screen) {
    const Sample& data = *screen.sample;
    const int p = data.shape.dense;
    return !data.shape.sets && p <= kTileTerms && data.live > p && screen.ties().on_fit <= 16 * p;
  }

  // Marks as not verified those of the `count` programs that are left to be solved on their own.
  template <typename Tasks, typename Optima>
  void solve(Screen& screen, const Curvature& curvature, Plan plan, int count, Tasks task,
             Optima optimum) {
    arrange(screen, curvature, count, task);
    const Screen::Ties ties = screen.ties();
    tied_ = ties.on_fit > screen.sample->shape.dense;
    const double nudge = kNudge * std::max(ties.gap, curvature.spacing / 4);
    // A lane cannot widen its working set. One that needed to starts again, with more care. Or else
    // it has met ties where the anchor has none.
    for (const Plan effort : {Plan{4, 3 * plan.near / 4}, Plan{12, 3 * plan.near / 2}}) {
      approach_.start(screen, curvature, effort, tied_ ? nudge : 0);
      count = settle(screen, count, task, optimum);
      if (!count || !plan.near) return;
      tied_ = true;
    }
  }

 private:
  // Tied rows are nudged apart by this share of the gap to other rows. With less, single precision
  // confuses the order in which a step meets them. With more, they pass rows that are not tied.
  static constexpr double kNudge = 0.05;

  // Keeps in `order_` the programs that are not settled, and returns their number.
  template <typename Tasks, typename Optima>
  int settle(Screen& screen, int count, Tasks task, Optima optimum) {
    int left = 0;
    for (int first = 0; first < count; first += kTile) {
      const int size = std::min(kTile, count - first);
      const int32_t* chosen = order_ + first;
      Task tasks[kTile];
      for (int lane = 0; lane < kTile; ++lane) tasks[lane] = task(chosen[std::min(lane, size - 1)]);
      approach_.run(tasks);
      simplex_.walk(approach_.set, approach_.point, approach_.gradient,
                    8 + 5 * approach_.set.terms);
      for (int half = 0; half < size; half += kLanes) {
        const Bits optimal =
            certificate_.check(screen, approach_.set, simplex_, tasks, half, tied_);
        for (int lane = 0; lane < std::min(kLanes, size - half); ++lane) {
          const int program = chosen[half + lane];
          if (optimal >> lane & 1) {
            certificate_.write(lane, optimum(program));
          } else {
            optimum(program).verified = 0, order_[left++] = program;
          }
        }
      }
    }
    return left;
  }

  // A tile reads the rows that any of its lanes can reach, so programs that go about as far from
  // the anchor share one.
  template <typename Tasks>
  void arrange(const Screen& screen, const Curvature& curvature, int count, Tasks task) {
    const Sample& data = *screen.sample;
    const int p = data.shape.dense;
    order_.reserve(count);
    if (!screen.sorted()) return std::iota(+order_, order_ + count, 0);
    grades_.reserve(count);
    for (int k = 0; k < count; ++k) {
      const Task one = task(k);
      double gradient[kTileTerms], squares = 0;
      for (int j = 0; j < p; ++j) {
        gradient[j] = screen.slope(one, j);
      }
      for (int j = 0; j < p; ++j) {
        const double move = dot(curvature.inverse + j * whole(p), gradient, p);
        squares += move * move;
      }
      grades_[k] = grade(std::sqrt(squares) / data.weight);
    }
    sort_by_grade(grades_, count, order_);
  }

  bool tied_ = false;
  TileApproach approach_;
  TileSimplex simplex_;
  TileCertificate certificate_;
  Array<uint16_t> grades_;
  Array<int32_t> order_;
};

}  // namespace quantinfer
