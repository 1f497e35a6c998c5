#include "pivoting.h"

#include <random>

#include "factorize.h"
#include "finish.h"
#include "memory.h"
#include "refine.h"

namespace jaxinv {
namespace {

constexpr int kMostRounds = 30;
// The substitutions that a trial solve may take while fronts can still be delayed, and after that.
constexpr Index kFewSteps = 3, kManySteps = 20;

// Those with about the largest W, apart from any that took in the errors of another.
template <class R>
std::vector<Index> unstable_fronts(const Analysis& analysis, const std::vector<R>& squares) {
  // Rounding errors can grow with the square of W, so this leaves half of the digits.
  const double epsilon = std::numeric_limits<R>::epsilon(), harmless = 1 / std::sqrt(epsilon);
  double worst = harmless;
  for (const R sum : squares) {
    worst = std::max<double>(worst, std::fmin(sum, 1 / epsilon / epsilon));
  }
  const double most = std::sqrt(harmless * worst);
  std::vector<Index> unstable;
  for (Index f = 0; f < static_cast<Index>(squares.size()); ++f) {
    const bool is_first = unstable.empty() || unstable.back() < analysis.fronts[f].first_front;
    if (!(squares[f] <= most) && is_first) unstable.push_back(f);
  }
  return unstable;
}

// Large multipliers may be harmless, as between unknowns in different units. A trial solve tells.
template <class T>
bool trial_converges(const Team& team, const Factorized<T>& matrix, Index steps) {
  const Index size = matrix.analysis.size;
  const std::vector<Real<T>> norms = row_norms(team, matrix);
  const Buffer<T> b(size), x(size);
  std::minstd_rand random;
  for (Index i = 0; i < size; ++i) b[i] = (static_cast<Real<T>>(random()) / 0x1p30f - 1) * norms[i];
  const double aim = std::pow(std::numeric_limits<Real<T>>::epsilon(), 0.6);
  Convergence column;
  const Equations<T> equations{{b.data(), 1}, {x.data(), 1}, {&column, 1}};
  solve_direct<T>(team, matrix, equations, {aim, aim, steps, false});
  return column.error() <= aim || column.is_rounding<T>();
}

// The last resort, as in multifrontal.py: the factors of a matrix with a slightly shifted diagonal.
template <class T>
void shift_if_needed(const Team& team, const Factorized<T>& matrix, T* factors,
                     std::int32_t* swaps) {
  if (trial_converges(team, matrix, kManySteps)) return;
  std::vector<Real<T>> shifts = row_norms(team, matrix);
  for (Real<T>& shift : shifts) shift *= std::cbrt(std::numeric_limits<Real<T>>::epsilon());
  factorize(team, matrix.analysis, matrix.values, factors, swaps, shifts.data());
}

}  // namespace

template <class T>
void factorize_stably(const Team& team, Span<const std::int32_t> pattern, const T* values,
                      Span<T> factors, std::int32_t* swaps, Span<bool> delayed) {
  std::fill(delayed.begin(), delayed.end(), false);
  std::shared_ptr<const Analysis> analysis = analyze(pattern);
  const auto is_finite = [](T value) { return std::isfinite(magnitude(value)); };
  for (int round = 1;; ++round) {
    const std::vector<Index> unstable =
        unstable_fronts(*analysis, factorize(team, *analysis, values, factors.data, swaps));
    const Factorized<T> matrix{*analysis, values, factors.data, swaps, false};
    if (unstable.empty() || !std::all_of(values, values + analysis->value_count, is_finite) ||
        trial_converges(team, matrix, kFewSteps)) {
      return;
    }
    if (round == kMostRounds) return shift_if_needed(team, matrix, factors.data, swaps);
    const auto mark = [&](bool value) {
      for (const Index f : unstable) delayed[analysis->fronts[f].number] = value;
    };
    mark(true);
    auto next = analyze(pattern, {delayed.data, delayed.size}, 8.0 * factors.size);
    if (!next->is_complete() || next->cost.factors > factors.size) {
      mark(false);
      return shift_if_needed(team, matrix, factors.data, swaps);
    }
    analysis = std::move(next);
  }
}

#define JAXINV_INSTANTIATE(T)                                                              \
  template void factorize_stably(const Team&, Span<const std::int32_t>, const T*, Span<T>, \
                                 std::int32_t*, Span<bool>);
JAXINV_FOR_EACH_SCALAR(JAXINV_INSTANTIATE)
#undef JAXINV_INSTANTIATE

}  // namespace jaxinv
