// When a column is solved. This is the rule of `AbstractSolver.run`, in solver.py.
#pragma once

#include "types.h"

namespace jaxinv {

struct Tolerances {
  double aim;         // for the relative residual
  double acceptable;  // if rounding bars the way
  Index max_steps;
};

struct Convergence {
  double residual = 0;  // ‖b − A x‖ / ‖b‖, from x itself
  Index steps = 0;
  bool active = false;
  bool stuck = false;

  static Convergence begin(bool is_zero) { return {is_zero ? 0.0 : 1.0, 0, !is_zero, false}; }

  // Takes in a correction. It `finished` if the method's own estimate met the aim.
  void record(const Tolerances& tolerances, double reached, Index taken, bool finished) {
    stuck = finished && reached > residual / 2;
    residual = reached;
    steps += taken;
    active = residual > tolerances.aim && steps < tolerances.max_steps && !stuck && taken > 0;
  }

  bool converged(const Tolerances& tolerances) const {
    return residual <= (stuck ? tolerances.acceptable : tolerances.aim);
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
