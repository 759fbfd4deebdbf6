// Solves the programs of one problem, and shares among them what they have in common.
#pragma once

#include <memory>
#include <vector>

#include "attempt.h"
#include "panel.h"
#include "tiling.h"

namespace quantinfer {

class Solver {
 public:
  // `task(draw, level)` and `optimum(draw, level)` give each program and the room for its result.
  // A quantile of 0 marks one that is not wanted. If `warm`, the draws at a level have one start,
  // which is near their optima. No result depends on the other draws, nor beyond rounding on the
  // other levels.
  template <typename Tasks, typename Optima>
  void solve(const Problem& problem, int draws, int levels, bool warm, Tasks task, Optima optimum) {
    problem_ = &problem;
    shared_.assign(draws, false);
    for (int draw = 0; draw < draws; ++draw) {
      bool read = false;
      for (int level = 0; level < levels && !shared_[draw]; ++level) {
        const Task one = task(draw, level);
        if (!(one.quantile > 0)) continue;
        if (!read && (shared_[draw] = warm && shares_rows(one.factors))) break;
        if (!read) sample_.read(problem, one.factors, kNudges[0]);
        read = true;
        const Plan plan = Plan::of(sample_, false);
        const bool follows = level && plan.near && sample_.live >= kLongRows &&
                             are_neighbours(task(draw, level - 1), optimum(draw, level - 1), one);
        if (follows) {
          screen_.place(sample_, guess(task(draw, level - 1), optimum(draw, level - 1), one), true);
        } else {
          screen_.place(sample_, one.start, false);
        }
        if (plan.steps) curvature_.estimate(screen_, false);
        finish(plan, one, optimum(draw, level));
      }
    }
    if (std::find(shared_.begin(), shared_.end(), true) == shared_.end()) return;

    sample_.read(problem, nullptr, kNudges[0]);
    const Plan plan = Plan::of(sample_, true);
    bool reweighted = false;
    for (int level = 0; level < levels; ++level) {
      if (reweighted) sample_.weigh(nullptr);
      screen_.place(sample_, task(0, level).start, plan.near > 0);
      curvature_.estimate(screen_, true);
      int tiled = 0;
      if (!task(0, level).factors) {
        while (tiled < draws && task(tiled, level).quantile > 0) ++tiled;
        const auto tasks = [&](int draw) { return task(draw, level); };
        const auto optima = [&](int draw) { return optimum(draw, level); };
        if (Tiling::suits(screen_)) {
          tiling_.solve(screen_, curvature_, plan, tiled, tasks, optima);
        } else if (Panel::suits(screen_, plan)) {
          if (!panel_) panel_ = std::make_unique<Panel>();
          panel_->solve(screen_, curvature_, tiled, tasks, optima);
        } else {
          tiled = 0;
        }
      }
      for (int draw = 0; draw < draws; ++draw) {
        const Task one = task(draw, level);
        if (!shared_[draw] || !(one.quantile > 0)) continue;
        if (draw < tiled && optimum(draw, level).verified) continue;
        if ((reweighted = one.factors)) sample_.weigh(one.factors), screen_.weigh();
        finish(plan, one, optimum(draw, level));
      }
    }
  }

 private:
  // On so many rows, a cold fit starts from the one before it if their quantiles are so close.
  static constexpr int kLongRows = 2048;
  static constexpr double kNeighbours = 0.125;

  // A draw that gives most rows no weight is quicker without them than with the screen.
  bool shares_rows(const double* factors) const {
    if (!factors) return true;
    int live = 0, kept = 0;
    for (int row = 0; row < problem_->rows; ++row) {
      live += problem_->weights[row] > 0;
      kept += problem_->weights[row] * factors[row] > 0;
    }
    return 2 * kept > live;
  }

  static bool are_neighbours(const Task& before, Optimum found, const Task& task) {
    const double gap = std::abs(task.quantile - before.quantile);
    return before.quantile > 0 && gap <= kNeighbours && found.verified;
  }

  // Starts at neighbouring quantiles are wrong in much the same way. Corrected by the other's
  // error, a start is so near its optimum that the screen leaves few rows to read.
  const double* guess(const Task& before, Optimum found, const Task& task) {
    const int width = problem_->shape.width;
    guess_.reserve(width);
    for (int j = 0; j < width; ++j) guess_[j] = task.start[j] + found.point[j] - before.start[j];
    return guess_;
  }

  // A program that fails is tried on all rows with other nudges, from where it stopped.
  void finish(Plan plan, const Task& task, Optimum out) {
    out.passes = 0;
    attempt_.run(screen_, curvature_, plan, task, out);
    for (const double nudge : kNudges) {
      if (out.verified) return;
      const int width = problem_->shape.width;
      const bool lost = !(dot(out.point, out.point, width) < 1e12);
      spare_sample_.read(*problem_, task.factors, nudge);
      spare_screen_.place(spare_sample_, lost ? task.start : out.point, false);
      attempt_.run(spare_screen_, curvature_, Plan{}, task, out);
    }
  }

  const Problem* problem_ = nullptr;
  Sample sample_, spare_sample_;
  Screen screen_, spare_screen_;
  Curvature curvature_;
  Attempt attempt_;
  Tiling tiling_;
  std::unique_ptr<Panel> panel_;  // too large for a thread's stack
  Array<double> guess_;
  std::vector<bool> shared_;
};

}  // namespace quantinfer
