// Which rows join the working set: at first the nearest, then those that the walk turns out to
// need.
#pragma once

#include "selection.h"
#include "working_set.h"

namespace quantinfer {

// Admits about `wanted` rows, those of least `value(row)` among the rows seen that are not yet in.
template <typename Value>
int admit_least(Position& at, WorkingSet& set, int wanted, double guess, Value value) {
  const double* weights = at.screen->rows().weights;
  double* values = at.values;
  for (int row = 0; row < at.seen; row += kLanes) {
    const Bits out = set.taken[row / kLanes] | ~less(Vec{}, load(weights + row));
    store(values + row, where(~out, value(row)) + where(out, splat(kInfinity)));
  }
  const Vec limit = splat(limit_for(values, at.seen, wanted, guess));
  int32_t* end = at.list;
  for (int row = 0; row < at.seen; row += kLanes)
    end = append(end, less(load(values + row), limit), row);
  return set.admit(static_cast<int>(end - at.list));
}

// The residuals must be those of the present point.
inline int admit_nearest(Position& at, WorkingSet& set, int wanted, double spacing) {
  const double *nearness = at.screen->rows().nearness, *residuals = at.residuals;
  return admit_least(at, set, wanted, wanted * spacing,
                     [=](int row) { return abs(load(residuals + row)) * load(nearness + row); });
}

// Admits the rows that are met first at these rates.
inline int admit_first_met(Position& at, WorkingSet& set, int wanted, const double* rates,
                           double still) {
  const double* residuals = at.residuals;
  return admit_least(at, set, wanted, 1, [=](int row) {
    const Vec rate = load(rates + row), residual = load(residuals + row);
    const Bits met = less(splat(still), abs(rate)) & ~(less(rate, Vec{}) ^ less(residual, Vec{}));
    return where(met, abs(residual / rate)) + where(~met, splat(kInfinity));
  });
}

// Admits rows of one group: those that have crossed, and the nearest on the side of `sign`.
inline int admit_members(Position& at, WorkingSet& set, int group, double sign, double descent) {
  const Screen::Members members = at.screen->members(group);
  const Rows& rows = at.screen->rows();
  int32_t* list = at.list;
  double* residuals = at.residuals;
  int count = 0, here = 0;
  for (const int row : members) {
    here += set.holds(row);
    if (set.holds(row) || rows.weights[row] == 0) continue;
    residuals[row] = rows.nudged[row] - rows.x.fitted(row, at.point);
    list[count] = row;
    count += at.is_below(row) == (sign < 0) || (residuals[row] < 0) == (sign < 0);
  }
  const double needed = std::max(descent, 0.0) * at.sample().live / at.sample().weight;
  const int wanted = static_cast<int>(std::min<double>(count, 4 + here / 2 + needed));
  std::nth_element(list, list + wanted, list + count,
                   [=](int a, int b) { return sign * residuals[a] < sign * residuals[b]; });
  return set.admit(wanted);
}

}  // namespace quantinfer
