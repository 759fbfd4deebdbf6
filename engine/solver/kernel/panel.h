// Solves the perturbed draws of a panel a tile at a time, as `Tiling` does without fixed effects.
// A panel here has groups so small that a working set would hold most of their rows. So every lane
// reads all the rows, which it then shares with the others.
#pragma once

#include "bound.h"
#include "panel_certificate.h"
#include "plan.h"

namespace quantinfer {

class Panel {
 public:
  // Ties, or a singular design, would send most lanes back.
  static bool suits(const Screen& screen, Plan plan) {
    const Sample& data = *screen.sample;
    const Shape& shape = data.shape;
    if (!shape.groups() || plan.near || shape.terms > kPanelTerms || data.live > kPanelRows) {
      return false;
    }
    int in_basis = shape.terms;
    for (int j = shape.terms; j < shape.width; ++j) in_basis += data.sums[j] > 0;
    return screen.ties().on_fit == in_basis;
  }

  // Marks as not verified those of the `count` programs that are left to be solved on their own.
  template <typename Tasks, typename Optima>
  void solve(Screen& screen, const Curvature& curvature, int count, Tasks task, Optima optimum) {
    const Sample& data = *screen.sample;
    walk_.start(screen, curvature);
    certificate_.start(screen);
    for (int first = 0; first < count; first += kTile) {
      const int size = std::min(kTile, count - first);
      Task tasks[kTile];
      double factors[kTile];
      for (int lane = 0; lane < kTile; ++lane) {
        const int program = first + std::min(lane, size - 1);
        const Optimum out = optimum(program);
        std::fill_n(out.ray, data.shape.width + data.shape.terms, 0.0);
        out.share = 1, out.verified = 0;
        tasks[lane] = task(program), factors[lane] = bound_by_effects(data, tasks[lane], out);
      }
      walk_.run(tasks, factors);
      for (int half = 0; half < size; half += kLanes) {
        const Bits optimal = certificate_.check(walk_, tasks, factors, half);
        for (int lane = 0; lane < std::min(kLanes, size - half); ++lane) {
          if (optimal >> lane & 1) certificate_.write(lane, optimum(first + half + lane));
        }
      }
    }
  }

 private:
  PanelWalk walk_;
  PanelCertificate certificate_;
};

}  // namespace quantinfer
