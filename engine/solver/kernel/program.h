// What the kernel is given and gives back, and its tolerances. See ../program.py.
#pragma once

#include <cstdint>
#include <limits>

namespace quantinfer {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
// These are explained in ../program.py, and must be the same there.
constexpr double kFlat = 2e-13;
constexpr double kStill = 1e-9;
constexpr double kGap = 1e-10;
constexpr double kRounding = 2e-14;
constexpr double kDrift = 1e-8;
constexpr double kMargin = 1e-7;
constexpr double kLevel = 1e-10;
constexpr double kNudges[] = {3e-11, 1e-8, 1e-13, 3e-11};

// A point holds the coefficients of the dense columns, those of the dummies, and the effects of the
// groups. One more entry, always zero, is the place of a row that has no dummy in some set.
struct Shape {
  int dense;
  int terms;  // dense columns and dummies
  int width;  // terms and groups
  int sets;   // of places in each row; the groups, if there are any, are the last

  int groups() const { return width - terms; }
};

struct Problem {
  Shape shape;
  int rows;
  const double* x;        // dense by rows
  const int32_t* places;  // sets by rows
  const double* y;
  const double* weights;
  const double* tie_break;  // the last way of ranking optima, one number a term
};

struct Task {
  double quantile;
  const double* linear;
  const double* start;
  const double* factors;  // on the weights, or null
};

// A view of one row of the results.
struct Optimum {
  static constexpr int kScalars = 5;
  static int size(const Shape& shape) { return kScalars + 2 * shape.width + shape.terms; }

  Optimum(double* row, const Shape& shape)
      : objective(row[0]),
        verified(row[1]),
        share(row[2]),
        n_improving_edges(row[3]),
        passes(row[4]),
        point(row + kScalars),
        ray(point + shape.width),
        slack(ray + shape.width) {}

  double &objective, &verified, &share, &n_improving_edges, &passes;
  double *point, *ray, *slack;
};

}  // namespace quantinfer
