// The rows of small problems as the caller has them, one problem in each lane of a vector.
#pragma once

#include <cmath>

#include "tile_approach.h"

namespace quantinfer {

// Problem k is the `lengths[k]` rows from `starts[k]`. The fields are those of ../small.py.
struct Spans {
  int64_t count, terms, levels;
  const double* x;  // row by row
  const double* y;
  const double* weights;  // or null
  const int64_t *starts, *lengths;
  const double* quantiles;
};

// `kLanes` problems in double precision. Each column is divided by a power of two, which rounds
// nothing, so that no value is above 2. Rows that have no weight, or fill a lane up, are zero.
class CrowdRows {
 public:
  int terms = 0, count = 0;
  Array<Vec> values;  // row by row: the columns of x, and then y
  Array<Vec> weights;
  Vec units[kTileTerms + 1], weight_unit, weight;
  // Row j makes the j-th orthonormal column from those of x. The last makes the residual of least
  // squares.
  Vec transform[kTileTerms + 1][kTileTerms + 1];
  Vec residual_unit;  // the squared mean root of their sizes, which outliers hardly move

  // Reads the problems at the `kLanes` positions `chosen`, none with more than `rows` rows.
  void read(const Spans& spans, const int32_t* chosen, int rows) {
    const int p = terms = static_cast<int>(spans.terms), width = p + 1;
    count = rows;
    values.reserve(size_t(rows) * width), weights.reserve(rows);
    std::fill_n(+values, size_t(rows) * width, Vec{}), std::fill_n(+weights, rows, Vec{});
    for (int lane = 0; lane < kLanes; ++lane) {
      const int64_t first = spans.starts[chosen[lane]], length = spans.lengths[chosen[lane]];
      for (int row = 0; row < length; ++row) {
        const double own = spans.weights ? spans.weights[first + row] : 1;
        if (own <= 0) continue;
        weights[row][lane] = own, values[row * width + p][lane] = spans.y[first + row];
        for (int j = 0; j < p; ++j) values[row * width + j][lane] = spans.x[(first + row) * p + j];
      }
    }
    for (int j = 0; j < width; ++j) units[j] = normalise(values + j, width);
    weight_unit = normalise(weights, 1), weight = Vec{};
    for (int row = 0; row < count; ++row) weight += weights[row];
    find_transform();
  }

  // Writes the orthonormal columns and the residuals into a working set's lanes from `first`.
  void write(TileSet& set, int first) const {
    const Vec inverse = 1 / residual_unit;
    for (int row = 0; row < count; ++row) {
      for (int j = 0; j < terms; ++j) narrow(combined(row, j), set.x[row * terms + j], first);
      const Vec residual = combined(row, terms) * inverse;
      narrow(weights[row] > 0 ? residual : splat(double(TileSet::kFar)), set.y[row], first);
      narrow(weights[row], set.weights[row], first);
    }
  }

 private:
  // Divides every `stride`-th vector by the power of two below the largest, and returns that.
  Vec normalise(Vec* column, int stride) const {
    constexpr int64_t kExponent = int64_t{0x7ff} << 52;
    Vec most{};
    for (int row = 0; row < count; ++row) most = max(most, abs(column[row * stride]));
    const Vec unit = Vec(Words(most) & kExponent), inverse = 1 / unit;
    for (int row = 0; row < count; ++row) column[row * stride] *= inverse;
    return unit;
  }

  Vec combined(int row, int j) const {
    const Vec* own = values + row * (terms + 1);
    Vec total{};
    for (int k = 0; k <= j; ++k) total += transform[j][k] * own[k];
    return total;
  }

  // Gram-Schmidt on the cross-products. It only guides the search, so lost digits do no harm.
  void find_transform() {
    const int width = terms + 1;
    for (int j = 0; j < width; ++j) {
      Vec products[kTileTerms + 1], squares;
      for (int k = 0; k <= j; ++k) {
        Vec total{};
        for (int row = 0; row < count; ++row) {
          total += weights[row] * values[row * width + j] * values[row * width + k];
        }
        products[k] = total / weight, transform[j][k] = splat(double(j == k));
      }
      squares = products[j];
      for (int i = 0; i < j; ++i) {
        Vec loading{};
        for (int k = 0; k <= i; ++k) loading += transform[i][k] * products[k];
        for (int k = 0; k <= i; ++k) transform[j][k] -= loading * transform[i][k];
        squares -= loading * loading;
      }
      for (int k = 0; j < terms && k <= j; ++k) transform[j][k] /= root(squares);
    }
    Vec total{};
    for (int row = 0; row < count; ++row) total += weights[row] * root(abs(combined(row, terms)));
    residual_unit = total / weight * (total / weight);
  }
};

}  // namespace quantinfer
