// The library's entry points. XLA calls the handler with three batch axes in front of every array:
// problems, draws and quantiles. An array has length 1 on an axis along which it is shared.

#include <exception>
#include <string>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "crowd.h"
#include "solver.h"
#include "xla/ffi/api/ffi.h"

namespace quantinfer {
namespace {

namespace ffi = xla::ffi;

template <int kRank>
using Numbers = ffi::Buffer<ffi::F64, 3 + kRank>;
using Places = ffi::Buffer<ffi::S32, 5>;

template <typename T>
class Batched {
 public:
  template <typename Buffer>
  explicit Batched(const Buffer& buffer) : values_(buffer.typed_data()) {
    const auto lengths = buffer.dimensions();
    int64_t stride = 1;
    for (int axis = static_cast<int>(lengths.size()) - 1; axis >= 0; --axis) {
      if (axis < 3) strides_[axis] = lengths[axis] > 1 ? stride : 0;
      stride *= lengths[axis];
    }
  }

  T* at(int problem, int draw = 0, int level = 0) const {
    return values_ + problem * strides_[0] + draw * strides_[1] + level * strides_[2];
  }

 private:
  T* values_;
  int64_t strides_[3] = {};
};

// Whether each axis has the given length, or length 1 if it is a batch axis.
template <typename Buffer>
bool fits(const Buffer& buffer, std::initializer_list<int64_t> lengths) {
  int axis = 0;
  for (const int64_t length : lengths) {
    const int64_t found = buffer.dimensions()[axis];
    if (found != length && !(axis < 3 && found == 1)) return false;
    ++axis;
  }
  return true;
}

bool places_are_valid(const Problem& problem) {
  const Shape& shape = problem.shape;
  bool valid = true;
  for (int set = 0; set < shape.sets; ++set) {
    const bool groups = shape.groups() && set == shape.sets - 1;
    const int32_t* places = problem.places + static_cast<size_t>(set) * problem.rows;
    for (int row = 0; row < problem.rows; ++row) {
      const int place = places[row];
      valid &= groups ? place >= shape.terms && place < shape.width
                      : (place >= shape.dense && place < shape.terms) || place == shape.width;
    }
  }
  return valid;
}

ffi::Error solve(Numbers<2> x, Places places, Numbers<1> y, Numbers<1> weights,
                 Numbers<1> tie_break, Numbers<0> quantile, Numbers<1> linear, Numbers<1> start,
                 Numbers<1> factors, ffi::Result<Numbers<1>> results, bool warm) {
  const auto batch = results->dimensions();
  const int64_t problems = batch[0], draws = batch[1], levels = batch[2];
  const int64_t rows = y.dimensions()[3], n_factors = factors.dimensions()[3];
  const Shape shape{
      static_cast<int>(x.dimensions()[3]), static_cast<int>(tie_break.dimensions()[3]),
      static_cast<int>(start.dimensions()[3]), static_cast<int>(places.dimensions()[3])};
  if (!(rows < 1 << 30 && shape.dense <= shape.terms && shape.terms <= shape.width &&
        (shape.sets || !shape.groups()) && batch[3] == Optimum::size(shape) &&
        fits(x, {problems, 1, 1, shape.dense, rows}) &&
        fits(places, {problems, 1, 1, shape.sets, rows}) && fits(y, {problems, 1, 1}) &&
        fits(weights, {problems, 1, 1, rows}) && fits(tie_break, {problems, 1, 1}) &&
        fits(quantile, {problems, draws, levels}) &&
        fits(linear, {problems, draws, levels, shape.width}) &&
        fits(start, {problems, 1, levels}) &&
        fits(factors, {problems, draws, 1, n_factors ? rows : 0}))) {
    return ffi::Error::InvalidArgument("The shapes of the solver's arrays do not agree.");
  }
  const Batched<const double> xs(x), ys(y), masses(weights), tie_breaks(tie_break),
      quantiles(quantile), linears(linear), starts(start), multiples(factors);
  const Batched<const int32_t> all_places(places);
  const Batched<double> optima(*results);
  try {
    Solver solver;
    for (int k = 0; k < problems; ++k) {
      // A problem with nothing wanted of it only fills the batch.
      if (!(*quantiles.at(k) > 0)) continue;
      const Problem problem{shape,    static_cast<int>(rows), xs.at(k),        all_places.at(k),
                            ys.at(k), masses.at(k),           tie_breaks.at(k)};
      if (!places_are_valid(problem)) {
        return ffi::Error::InvalidArgument("A row's group or dummy is out of range.");
      }
      const auto task = [&](int draw, int level) {
        return Task{*quantiles.at(k, draw, level), linears.at(k, draw, level),
                    starts.at(k, draw, level), n_factors ? multiples.at(k, draw) : nullptr};
      };
      const auto optimum = [&](int draw, int level) {
        return Optimum(optima.at(k, draw, level), shape);
      };
      solver.solve(problem, draws, levels, warm, task, optimum);
    }
  } catch (const std::exception& error) {
    return {ffi::ErrorCode::kResourceExhausted, std::string("The solver failed: ") + error.what()};
  }
  return ffi::Error::Success();
}

}  // namespace
}  // namespace quantinfer

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(quantinfer_solve, quantinfer::solve,
                              xla::ffi::Ffi::Bind()
                                  .Arg<quantinfer::Numbers<2>>()
                                  .Arg<quantinfer::Places>()
                                  .Arg<quantinfer::Numbers<1>>()
                                  .Arg<quantinfer::Numbers<1>>()
                                  .Arg<quantinfer::Numbers<1>>()
                                  .Arg<quantinfer::Numbers<0>>()
                                  .Arg<quantinfer::Numbers<1>>()
                                  .Arg<quantinfer::Numbers<1>>()
                                  .Arg<quantinfer::Numbers<1>>()
                                  .Ret<quantinfer::Numbers<1>>()
                                  .Attr<bool>("warm"));

// Fits small problems from their raw rows; see ../small.py. Returns whether it had the memory.
extern "C" bool quantinfer_fit_small(const quantinfer::Spans* spans,
                                     const quantinfer::SpanFits* fits) {
  try {
    std::make_unique<quantinfer::Crowd>()->fit(*spans, *fits);
  } catch (const std::bad_alloc&) {
    return false;
  }
  return true;
}

// Returns 2 if this processor runs the build for AVX-512, 1 if that for AVX2, and otherwise 0.
// It asks the processor itself, since not every linker has what __builtin_cpu_supports needs.
extern "C" int quantinfer_instruction_set() {
#if defined(__x86_64__)
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
  // The operating system must also save the wider registers when it switches threads.
  constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xe6;
  unsigned saved;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
  if (!has(saved, kAvxRegisters) || !has(b, bit_AVX2)) return 0;
  return 1 + (has(saved, kAvx512Registers) && has(b, bit_AVX512F | bit_AVX512VL | bit_AVX512DQ));
#else
  return 0;
#endif
}

#pragma GCC visibility pop
