// One attempt at one program: approach, working set, simplex, certificate.
#pragma once

#include "approach.h"
#include "bound.h"
#include "certificate.h"
#include "plan.h"
#include "recruiting.h"

namespace quantinfer {

class Attempt {
 public:
  // Writes the outcome, verified or not. `curvature` is needed only if the plan takes steps.
  void run(Screen& screen, const Curvature& curvature, Plan plan, const Task& task, Optimum out) {
    const Sample& data = *screen.sample;
    const Shape& shape = data.shape;
    std::fill_n(out.ray, shape.width + shape.terms, 0.0);
    out.share = 1, out.n_improving_edges = 0, out.objective = 0;
    at_.start(screen, task, bound_by_effects(data, task, out));
    if (plan.steps) approach_.run(at_, curvature, plan.steps);
    if (!std::isfinite(at_.distance())) at_.start(screen, task, at_.factor);
    wanted_ = std::max(plan.near, 16), spacing_ = curvature.spacing;
    at_.sweep(plan.near ? at_.distance() + 2 * plan.near * spacing_ : kInfinity);
    simplex_.start(at_);
    if (plan.near) {
      admit_nearest(at_, simplex_.set, plan.near, spacing_);
    } else {
      simplex_.set.admit_all();
    }
    const bool verified = descend(out);
    out.verified = verified;
    std::copy_n(verified ? +certificate_.vertex : +at_.point, shape.width, out.point);
    if (verified) describe(out);
    out.passes += at_.reads / std::max(data.count, 1);
  }

 private:
  bool descend(Optimum out) {
    WorkingSet& set = simplex_.set;
    for (int refusals = 0; refusals < 3;) {
      switch (simplex_.walk(refusals > 0)) {
        case Simplex::End::kTired:
          return false;
        case Simplex::End::kOpenEffect:
          if (!admit_members(at_, set, simplex_.group, simplex_.move.sign, simplex_.move.descent)) {
            return false;
          }
          break;
        case Simplex::End::kOpenEdge:
          if (!follow_open_edge(out)) return false;
          break;
        case Simplex::End::kOptimal:
          certificate_.measure(at_, simplex_);
          if (certificate_.gap > 0 && set.admit(at_.find_crossed(at_.distance()))) {
            admit_nearest(at_, set, wanted_ / 2, spacing_);
            widen();
            break;
          }
          if (!certificate_.closes_gap()) return false;
          if (Certificate::no_edge_improves(at_, simplex_)) return true;
          set.unsettle_all();
          ++refusals;
      }
    }
    return false;
  }

  void widen() { wanted_ = static_cast<int>(std::min<int64_t>(2LL * wanted_, at_.sample().count)); }

  // Nothing in the working set stops the edge. Either no row moves along it, or the objective falls
  // for ever, or the rows that stop it are outside.
  bool follow_open_edge(Optimum out) {
    const Sample& data = at_.sample();
    const Move& move = simplex_.move;
    const double* direction = simplex_.direction;
    const int count = at_.screen->within(kInfinity), width = data.shape.width;
    const Rows& rows = at_.screen->rows();
    rates_.reserve(count);
    Vec ups{}, downs{};
    rows.x.multiply(direction, count, [&](int row, Vec rate) {
      store(rates_ + row, rate);
      ups += load(rows.weights + row) * max(rate, Vec{});
      downs += load(rows.weights + row) * max(-rate, Vec{});
    });
    at_.reads += count;
    const double rise = (1 - at_.quantile) * sum(ups) + at_.quantile * sum(downs);
    const double fall = -dot(at_.linear, direction, width), still = kStill * move.length;
    if (sum(ups + downs) <= still * data.weight && simplex_.basis.rows[move.slot] < 0) {
      simplex_.basis.rows[move.slot] = Basis::kIdle;
      simplex_.pricing.ignore(move.slot);
      return std::abs(fall) <= still * data.weight;
    }
    if (rise > 0 && at_.factor * fall > rise * (1 - kMargin / 2)) {
      const double factor = keep_share(rise / fall, out);
      for (int j = 0; j < width; ++j) out.ray[j] = out.share < 1 ? direction[j] : 0;
      add_scaled(at_.gradient, factor - at_.factor, at_.linear, width);
      at_.factor = factor;
      simplex_.set.unsettle_all();
      return true;
    }
    const int seen = at_.seen, crossed = simplex_.set.admit(at_.find_crossed(kInfinity));
    const int met = admit_first_met(at_, simplex_.set, wanted_, rates_, still);
    // Whatever has crossed is now in the working set, so the far rows need no second look.
    at_.seen = seen;
    widen();
    return crossed + met > 0;
  }

  void describe(Optimum out) {
    Basis& basis = simplex_.basis;
    out.objective = certificate_.objective;
    for (int k = 0; k < basis.shape.terms; ++k) {
      if (basis.rows[k] != Basis::kIdle) continue;
      const double generic = std::sqrt((k + 2) * 3.141592653589793);
      for (int j = 0; j < basis.shape.terms; ++j) out.slack[j] += generic * basis.edge_row(j)[k];
    }
    if (out.share == 1) return;
    add_scaled(at_.gradient, 2 * kMargin * at_.factor, at_.linear, basis.shape.width);
    simplex_.pricing.price(at_.gradient, true);
    out.n_improving_edges = simplex_.pricing.count_improving();
  }

  Position at_;
  Approach approach_;
  Simplex simplex_;
  Certificate certificate_;
  Array<double> rates_;
  int wanted_ = 0;
  double spacing_ = 0;
};

}  // namespace quantinfer
