// When a column is solved. This is the rule of convergence.py, which gives the reasons.
#pragma once

#include <algorithm>
#include <limits>

#include "types.h"

namespace jaxinv {

constexpr double kBalancedSlack = 10, kRoundingLevel = 8, kSingular = 0.1, kProbeRtol = 1e-4;

struct Tolerances {
  double aim;         // for the relative residual
  double acceptable;  // if rounding bars the way
  Index max_steps;
  bool accepts_rounding;  // Any residual will do if the backward error is at rounding level.
};

struct Convergence {
  double residual = 0;  // ‖b − A x‖ / ‖b‖, from x itself
  double balanced = 0;  // the same, with each row divided by its norm
  double least_residual = 1, least_balanced = 1;
  double growth = 0;  // ‖x‖ over the norm of the balanced b, once the column is stuck
  Index steps = 0;
  bool active = false;
  bool stuck = false;
  bool is_excused = false;  // by its backward error

  static Convergence begin(bool is_zero) {
    Convergence state;
    state.residual = state.balanced = state.active = !is_zero;
    return state;
  }

  // Takes in a correction. It `finished` if the method's own estimate met the aim.
  void record(const Tolerances& tolerances, double plain, double weighted, Index taken,
              bool finished) {
    stuck = finished && !(plain < least_residual / 2 || weighted < least_balanced / 2);
    least_residual = std::min(least_residual, residual = plain);
    least_balanced = std::min(least_balanced, balanced = weighted);
    steps += taken;
    active = error() > tolerances.aim && steps < tolerances.max_steps && !stuck && taken > 0;
  }

  double error() const {
    return std::isnan(balanced) ? balanced : std::max(residual, balanced / kBalancedSlack);
  }

  template <class T>
  bool is_rounding() const {
    return balanced <= kRoundingLevel * std::numeric_limits<Real<T>>::epsilon() * growth;
  }

  template <class T>
  bool needs_probe(const Tolerances& tolerances) const {
    return tolerances.accepts_rounding && stuck && !converged(tolerances) && is_rounding<T>() &&
           steps < tolerances.max_steps;
  }

  template <class T>
  void record_condition(double condition) {
    const double most = kSingular / std::numeric_limits<Real<T>>::epsilon();
    is_excused = condition <= most && growth <= most;
  }

  bool converged(const Tolerances& tolerances) const {
    const double bound = stuck ? tolerances.acceptable : tolerances.aim;
    return std::isfinite(residual) && (is_excused || error() <= bound);
  }
};

// A X = B, for arrays of shape (unknowns, columns).
template <class T>
struct Equations {
  Rows<const T> b;
  Rows<T> x;
  Span<Convergence> columns;

  Equations part(Index left, Index right) const {
    return {b.from(0, left), x.from(0, left), {columns.data + left, right - left}};
  }
};

}  // namespace jaxinv
