// How much a fit of some size gains from the steps before the simplex.
#pragma once

#include "sample.h"

namespace quantinfer {

struct Plan {
  int steps = 0;  // of the approach
  int near = 0;   // rows of the first working set; 0 is all of them

  static Plan of(const Sample& data, bool warm) {
    const Shape& shape = data.shape;
    const int others = shape.width - shape.dense;
    // The approach leaves about one row a term on the wrong side, among the nearest ten or so.
    const int near = 12 * shape.dense + 8 * others + 8;
    // Each step halves the distance or better. Effects in small groups soon only wander.
    const int each = data.live / std::max(others, 1) + 1;
    const int steps = std::max(1, std::ilogb(each) + (others ? -1 : 1)) * (warm ? 1 : 2);
    if (3 * near <= data.live) return {steps, near};
    return {warm || data.live > 100 ? std::min(steps, 1 + shape.dense / 2) : 0, 0};
  }
};

}  // namespace quantinfer
