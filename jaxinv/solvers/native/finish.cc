#include "finish.h"

#include <algorithm>

#include "memory.h"

namespace jaxinv {
namespace {

// With the factors as its preconditioner, the method converges within a few steps or not at all.
constexpr Index kRestart = 20;
constexpr Index kBlockRows = 4096;

template <class T>
using Wide = std::conditional_t<kIsComplex<T>, std::complex<double>, double>;

template <class T>
T conjugate(T x) {
  if constexpr (kIsComplex<T>) return std::conj(x);
  return x;
}

// The generalized conjugate residual method, on rows that are divided by their norms.
template <class T>
class Finish {
 public:
  using Vector = std::vector<T>;

  Finish(const Team& team, const Factorized<T>& matrix, const std::vector<Real<T>>& norms,
         const Equations<T>& equations)
      : team_(team),
        matrix_(matrix),
        norms_(norms),
        size_(matrix.analysis.size),
        state_(equations.columns[0]),
        all_rows_(size_),
        b_(size_),
        x_(size_) {
    std::fill_n(all_rows_.data(), size_, true);
    for (Index i = 0; i < size_; ++i) b_[i] = equations.b[i][0], x_[i] = equations.x[i][0];
  }

  const Vector& solve(const Tolerances& tolerances) {
    state_.stuck |= state_.steps < tolerances.max_steps;
    Vector r = measure(x_, state_);
    while (!state_.converged(tolerances) && !state_.is_rounding<T>() &&
           state_.steps < tolerances.max_steps && std::isfinite(state_.balanced)) {
      const Vector x = improved(r, tolerances);
      Convergence reached = state_;
      r = measure(x, reached);
      if (!(reached.balanced < state_.balanced / 2)) break;
      x_ = x;
      state_ = reached;
    }
    if (state_.needs_probe<T>(tolerances)) probe();
    return x_;
  }

 private:
  Vector improved(Vector r, const Tolerances& tolerances) {
    std::vector<Vector> directions, products;
    Vector x = x_;
    const double goal = size(r) * std::min(0.25, tolerances.aim / state_.error()) / kBalancedSlack;
    for (Index step = 0; step < kRestart && state_.steps < tolerances.max_steps; ++step) {
      Vector z = substituted(r), q = product(z);
      for (Index k = 0; k < step; ++k) {
        const T share = static_cast<T>(inner(products[k], q) / inner(products[k], products[k]));
        add(q, -share, products[k]);
        add(z, -share, directions[k]);
      }
      const T length = static_cast<T>(inner(q, r) / inner(q, q));
      if (!std::isfinite(magnitude(length))) break;
      add(x, length, z);
      add(r, -length, q);
      if (size(r) <= goal) break;
      directions.push_back(std::move(z));
      products.push_back(std::move(q));
    }
    return x;
  }

  void probe() {
    Vector signs(size_);
    for (Index i = 0; i < size_; ++i) {
      signs[i] = x_[i] == T{0} ? T{0} : conjugate(x_[i]) / std::abs(x_[i]) * norms_[i];
    }
    double condition = 0;
    for (const T value : substituted(signs)) {
      if (!(magnitude(value) <= condition)) condition = magnitude(value);
      if (std::isnan(condition)) break;
    }
    state_.record_condition<T>(condition);
  }

  // Returns b − A x, and gives its sizes to `state`.
  Vector measure(const Vector& x, Convergence& state) const {
    Vector r = b_;
    add(r, -1, product(x));
    state.residual = plain_size(r) / plain_size(b_);
    state.balanced = size(r) / size(b_);
    state.growth = plain_size(x) / size(b_);
    return r;
  }

  Vector substituted(const Vector& b) {
    Vector x(size_);
    substitute<T>(team_, matrix_, {b.data(), 1}, all_rows_.data(), {x.data(), 1}, 1);
    ++state_.steps;
    return x;
  }

  Vector product(const Vector& x) const {
    Vector y(size_);
    for (Index i = 0; i < size_; ++i) {
      for (const Coupling& entry : matrix_.rows()[i]) {
        y[i] += matrix_.values[entry.value] * x[entry.column];
      }
    }
    return y;
  }

  void add(Vector& y, T factor, const Vector& x) const {
    for (Index i = 0; i < size_; ++i) y[i] += factor * x[i];
  }

  Wide<T> inner(const Vector& u, const Vector& v) const {
    Wide<T> sum = 0;
    for (Index i = 0; i < size_; ++i) {
      const double weight = 1.0 / norms_[i];
      sum += conjugate(Wide<T>(u[i]) * weight) * (Wide<T>(v[i]) * weight);
    }
    return sum;
  }

  double size(const Vector& r) const { return std::sqrt(std::real(inner(r, r))); }

  static double plain_size(const Vector& r) {
    double sum = 0;
    for (const T value : r) sum += std::norm(Wide<T>(value));
    return std::sqrt(sum);
  }

  const Team& team_;
  const Factorized<T>& matrix_;
  const std::vector<Real<T>>& norms_;
  const Index size_;
  Convergence& state_;
  const Buffer<bool> all_rows_;
  Vector b_, x_;
};

}  // namespace

template <class T>
std::vector<Real<T>> row_norms(const Team& team, const Factorized<T>& matrix) {
  std::vector<Real<T>> norms(matrix.analysis.size);
  team.for_ranges(matrix.analysis.size, kBlockRows, [&](Index top, Index bottom) {
    for (Index i = top; i < bottom; ++i) {
      Real<T> sum = 0;
      for (const Coupling& entry : matrix.rows()[i]) sum += magnitude(matrix.values[entry.value]);
      norms[i] = sum;
    }
  });
  if (std::find(norms.begin(), norms.end(), 0) != norms.end()) {
    const Real<T> largest = *std::max_element(norms.begin(), norms.end());
    std::replace(norms.begin(), norms.end(), Real<T>{0}, largest);
  }
  return norms;
}

template <class T>
void finish(const Team& team, const Factorized<T>& matrix, const std::vector<Real<T>>& norms,
            const Equations<T>& equations, const Tolerances& tolerances) {
  Finish<T> method(team, matrix, norms, equations);
  const std::vector<T>& x = method.solve(tolerances);
  for (Index i = 0; i < matrix.analysis.size; ++i) equations.x[i][0] = x[i];
}

#define JAXINV_INSTANTIATE(T)                                                          \
  template std::vector<Real<T>> row_norms(const Team&, const Factorized<T>&);          \
  template void finish(const Team&, const Factorized<T>&, const std::vector<Real<T>>&, \
                       const Equations<T>&, const Tolerances&);
JAXINV_FOR_EACH_SCALAR(JAXINV_INSTANTIATE)
#undef JAXINV_INSTANTIATE

}  // namespace jaxinv
