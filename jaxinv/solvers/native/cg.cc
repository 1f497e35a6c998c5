#include "cg.h"

#include "cycle.h"

namespace jaxinv {
namespace {

// The iteration for one column at a time. The matrix and the column are scaled to about 1.
template <class T>
class Iteration {
 public:
  Iteration(const Team& team, const PaddedStencil<T>& matrix, const T* weights,
            const Levels& levels)
      : team_(team),
        matrix_(matrix),
        weights_(weights),
        grid_(matrix.grid),
        cycle_(team, levels),
        x_(grid_),
        r_(grid_),
        p_(grid_),
        q_(grid_) {}

  // Overwrites the column with its solution, divided by `matrix_scale`.
  Convergence solve(T* column, T matrix_scale, const Tolerances& tolerances) const {
    T *x = x_.data(), *r = r_.data();
    const T scale = binary_scale(largest_entry(column, padded_size(grid_)));
    const double initial = std::sqrt(sum_blocks(team_, grid_, [=](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) r[i] = column[i] *= 1 / scale;
      std::fill(x + begin, x + end, 0);
      return dot(r, r, begin, end);
    }));
    const double weighted = weighted_norm(r);
    Convergence state = Convergence::begin(initial == 0);
    for (bool weighs_rows = false; state.active; weighs_rows |= state.residual <= tolerances.aim) {
      const double share =
          std::min(tolerances.aim / std::max(state.residual, state.balanced), 0.25);
      const Goal goal{weighs_rows ? share * state.balanced * weighted : tolerances.aim * initial,
                      weighs_rows, tolerances.max_steps - state.steps};
      const Run run = iterate(state.residual * initial, goal);
      const double plain = true_residual(column) / initial;
      state.record(tolerances, plain, weighted_norm(r) / weighted, run.steps, run.finished);
    }
    if (state.stuck) state.growth = norm(x) / weighted;
    const double infinities = sum_blocks(team_, grid_, [=](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) column[i] = x[i] * (scale / matrix_scale);
      return std::isinf(largest_entry(column + begin, end - begin));
    });
    if (state.needs_probe<T>(tolerances)) probe(state, tolerances);
    if (infinities > 0) state.residual = INFINITY;
    return state;
  }

 private:
  using Vector = typename Pack<T>::Vector;

  struct Goal {
    double size;  // of the recurrence's residual
    bool weighs_rows;
    Index budget;
  };

  struct Run {
    Index steps;
    bool finished;
  };

  double norm(const T* v) const {
    return std::sqrt(
        sum_blocks(team_, grid_, [=](Index i, Index end) { return dot(v, v, i, end); }));
  }

  double weighted_norm(const T* v) const {
    return std::sqrt(sum_blocks(team_, grid_, [&](Index begin, Index end) {
      double sums[8] = {};
      for (Index i = begin; i < end; i += 8) {
        for (Index k = 0; k < 8; ++k) {
          const double term = double{weights_[i + k]} * v[i + k];
          sums[k] += term * term;
        }
      }
      return std::accumulate(sums, sums + 8, 0.0);
    }));
  }

  // Estimates the condition number from a solve for the signs of x, which it overwrites.
  void probe(Convergence& state, const Tolerances& tolerances) const {
    T *x = x_.data(), *r = r_.data();
    for (Index i = 0; i < grid_.size(); ++i) {
      r[i] = weights_[i] > 0 ? std::copysign(1 / weights_[i], x[i]) : 0;
      x[i] = 0;
    }
    const Goal goal{kProbeRtol * weighted_norm(r), true, tolerances.max_steps - state.steps};
    const Run run = iterate(norm(r), goal);
    state.steps += run.steps;
    if (run.finished) state.record_condition<T>(largest_entry(x, padded_size(grid_)));
  }

  static T largest_entry(const T* values, Index count) {
    Vector lanes{};
    for (Index i = 0; i < count; i += kLanes<T>) {
      const Vector parts = Pack<T>::load(values + i).parts, sizes = parts < 0 ? -parts : parts;
      lanes = sizes > lanes ? sizes : lanes;
    }
    T largest = 0;
    for (int part = 0; part < Pack<T>::kParts; ++part) largest = std::max<T>(largest, lanes[part]);
    return largest;
  }

  // Improves x until the recurrence's residual, whose plain norm starts at `size`, meets the goal.
  Run iterate(double size, const Goal& goal) const {
    T *x = x_.data(), *r = r_.data(), *p = p_.data(), *q = q_.data();
    float* input = cycle_.input();
    const float* z = cycle_.output();
    // CG is blind to the scale of each preconditioned residual, so the cycle gets one of about 1.
    T shrink = 1 / size;
    for_blocks(team_, grid_, [=](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) input[i] = shrink * r[i];
      std::fill(p + begin, p + end, 0);
    });
    Index steps = 0;
    for (double previous = 0; steps < goal.budget;) {
      const double residual_product = cycle_.run() / shrink;
      const T beta = previous == 0 ? 0 : residual_product / previous;
      for_blocks(team_, grid_, [=](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) p[i] = z[i] + beta * p[i];
      });
      const double curvature = sum_blocks(team_, grid_, [&](Index begin, Index end) {
        matrix_.apply(p, begin, end,
                      [q](Index i, Vector product) { Pack<T>{product}.store(q + i); });
        return dot(p, q, begin, end);
      });
      const T alpha = curvature == 0 ? 0 : residual_product / curvature;
      shrink = 1 / size;
      size = std::sqrt(sum_blocks(team_, grid_, [=](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) x[i] += alpha * p[i];
        for (Index i = begin; i < end; ++i) input[i] = shrink * (r[i] -= alpha * q[i]);
        return dot(r, r, begin, end);
      }));
      previous = residual_product;
      ++steps;
      const double reached = goal.weighs_rows ? weighted_norm(r) : size;
      if (!(reached > goal.size) || alpha == 0) return {steps, reached <= goal.size};
    }
    return {steps, false};
  }

  double true_residual(const T* b) const {
    T* r = r_.data();
    return std::sqrt(sum_blocks(team_, grid_, [&](Index begin, Index end) {
      matrix_.apply(x_.data(), begin, end, [=](Index i, Vector product) {
        Pack<T>{Pack<T>::load(b + i).parts - product}.store(r + i);
      });
      return dot(r, r, begin, end);
    }));
  }

  const Team& team_;
  const PaddedStencil<T>& matrix_;
  const T* weights_;  // one over the norm of each row
  const Grid& grid_;
  const Cycle cycle_;
  const Field<T> x_, r_, p_, q_;
};

template <class T>
void transpose(Rows<const T> source, Rows<T> target, Index rows, Index columns) {
  constexpr Index kTile = 64;
  for (Index top = 0; top < rows; top += kTile) {
    for (Index left = 0; left < columns; left += kTile) {
      const Index bottom = std::min(rows, top + kTile), right = std::min(columns, left + kTile);
      for (Index j = left; j < right; ++j) {
        for (Index i = top; i < bottom; ++i) target[j][i] = source[i][j];
      }
    }
  }
}

}  // namespace

template <class T>
void solve_multigrid(const Team& team, const Stencil<const T>& stencil,
                     const Hierarchy<const float>& hierarchy, T scale,
                     const Equations<T>& equations, const Tolerances& tolerances) {
  const T matrix_scale = binary_scale(scale);
  const PaddedStencil<T> matrix(team, stencil, 1 / matrix_scale);
  const Levels levels(team, hierarchy);
  const Field<T> row_weights(matrix.grid);
  T* weights = row_weights.data();
  for_blocks(team, matrix.grid, [&](Index begin, Index end) {
    matrix.row_norms(weights, begin, end);
    for (Index i = begin; i < end; ++i) weights[i] = weights[i] > 0 ? 1 / weights[i] : 0;
  });
  const Index size = matrix.grid.size(), stride = padded_size(matrix.grid) + kLanes<T>;
  // A thread takes the columns of one cache line together. Idle threads help with its passes.
  const Index group =
      std::min<Index>(64 / sizeof(T), ceil_div(equations.columns.size, team.threads()));
  team.for_ranges(equations.columns.size, group, [&](Index left, Index right) {
    const Equations<T> part = equations.part(left, right);
    const Index count = right - left;
    const Buffer<T> buffer(count * stride);
    const Rows<T> columns{buffer.data(), stride};
    team.for_ranges(size, kBlockNodes, [&](Index top, Index bottom) {
      transpose(part.b.from(top), columns.from(0, top), bottom - top, count);
    });
    for (Index j = 0; j < count; ++j) {
      std::fill(columns[j] + size, columns[j + 1], 0);
      // Anew for each column, since one that failed leaves NaN in the padding.
      part.columns[j] =
          Iteration<T>(team, matrix, weights, levels).solve(columns[j], matrix_scale, tolerances);
    }
    team.for_ranges(size, kBlockNodes, [&](Index top, Index bottom) {
      transpose(columns.from(0, top).read_only(), part.x.from(top), count, bottom - top);
    });
  });
}

template void solve_multigrid(const Team&, const Stencil<const float>&,
                              const Hierarchy<const float>&, float, const Equations<float>&,
                              const Tolerances&);
template void solve_multigrid(const Team&, const Stencil<const double>&,
                              const Hierarchy<const float>&, double, const Equations<double>&,
                              const Tolerances&);

}  // namespace jaxinv
