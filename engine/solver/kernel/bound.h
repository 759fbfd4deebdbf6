// The share of the linear term at which a program is just bounded.
#pragma once

#include "sample.h"

namespace quantinfer {

// A linear term that makes the program unbounded is scaled down to the largest share that does
// not (Dinkelbach's method; see ../added_row.py). Returns the factor to solve with.
inline double keep_share(double share, Optimum out) {
  out.share = share > 1 - kLevel ? 1 : share;
  return out.share * (1 - kMargin);
}

// The ray of one effect needs no search. It wins a tie with any found later.
inline double bound_by_effects(const Sample& data, const Task& task, Optimum out) {
  double most = 0;
  int worst = 0;
  for (int j = data.shape.terms; j < data.shape.width; ++j) {
    const double pull = task.linear[j];
    const double rise = (pull > 0 ? task.quantile : 1 - task.quantile) * data.sums[j];
    if (rise > 0 && std::abs(pull) / rise > most) most = std::abs(pull) / rise, worst = j;
  }
  if (most <= 1 - kLevel) return 1;
  const double factor = keep_share(1 / most, out);
  if (out.share < 1) out.ray[worst] = task.linear[worst] > 0 ? -1 : 1;
  return factor;
}

}  // namespace quantinfer
