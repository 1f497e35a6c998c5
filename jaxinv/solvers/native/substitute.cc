#include "substitute.h"

#include "dense.h"
#include "memory.h"
#include "simd.h"
#include "traversal.h"

namespace jaxinv {
namespace {

// With y the right-hand side so far, on a front's pivots (p) and its boundary (r):
//
//                 forward                         back
//   A             z = P⁻¹ y_p,  y_r −= C z        x_p = z − W x_r
//   A symmetric   y_r −= Wᵀ y_p,  z = P⁻¹ y_p     x_p = z − W x_r
//   Aᵀ            y_r −= Wᵀ y_p,  z = y_p         x_p = P⁻ᵀ (z − Cᵀ x_r)
//
// Between the sweeps, z waits in x.
template <class T>
class Sweeps {
 public:
  Sweeps(const Team& team, const Factorized<T>& matrix, Rows<T> x, Index columns)
      : team_(team),
        matrix_(matrix),
        analysis_(matrix.analysis),
        transposed_(matrix.transposed && !analysis_.symmetric),
        b_order_((transposed_ ? analysis_.column_order : analysis_.row_order).data()),
        x_order_((transposed_ ? analysis_.row_order : analysis_.column_order).data()),
        x_(x),
        columns_(columns),
        width_(padded<T>(columns)),
        updates_(analysis_.fronts.size()),
        reached_(analysis_.fronts.size()) {}

  void forward(Index f, Rows<const T> b, const bool* nonzero) {
    const Front& front = analysis_.fronts[f];
    const Index p = front.pivots, r = front.boundary;
    const std::int32_t* rows = b_order_ + front.first;
    const Span<const std::int32_t> children = analysis_.children[f];
    reached_[f] =
        std::any_of(rows, rows + p, [&](Index row) { return nonzero[row]; }) ||
        std::any_of(children.begin(), children.end(), [&](Index c) { return reached_[c]; });
    if (!reached_[f]) return;

    Buffer<T> buffer((p + r) * width_);
    const Rows<T> y{buffer.data(), width_};
    for (Index i = 0; i < p; ++i) {
      nonzero[rows[i]] ? load_row(y[i], b[rows[i]], columns_) : clear_row(y[i], width_);
    }
    clear_row(y[p], r * width_);
    for (const std::int32_t child : children) {
      if (reached_[child]) take_update(child, y);
    }

    if (analysis_.symmetric || transposed_) {
      subtract_product(team_, y.from(p), W(front).transposed(), y, r, columns_, p);
      if (!transposed_) lu(front).solve(team_, y, columns_);
    } else {
      lu(front).solve(team_, y, columns_);
      subtract_product(team_, y.from(p), C(front), y, r, columns_, p);
    }
    store_pivots(front, y);
    if (r > 0) updates_[f] = std::move(buffer);
  }

  void back(Index f) const {
    const Front& front = analysis_.fronts[f];
    const Index p = front.pivots, r = front.boundary;
    if (f > 0) prepare(analysis_.fronts[f - 1]);  // It is likely to come next.
    const Buffer<T> buffer((p + r) * width_);
    const Rows<T> y{buffer.data(), width_};
    for (Index i = 0; i < p; ++i) {
      reached_[f] ? load_row(y[i], x_[x_order_[front.first + i]], columns_)
                  : clear_row(y[i], width_);
    }
    const Span<const std::int32_t> boundary = analysis_.boundaries[f];
    for (Index i = 0; i < r; ++i) load_row(y[p + i], x_[x_order_[boundary[i]]], columns_);

    const Strided<T> coupling = transposed_ ? C(front).transposed() : W(front);
    subtract_product(team_, y, coupling, y.from(p), p, columns_, r);
    if (transposed_) lu(front).solve_transposed(team_, y, columns_);
    store_pivots(front, y);
  }

 private:
  LU<T> lu(const Front& front) const {
    const T* start = matrix_.factors + front.factor_start;
    return {{start, front.pivots}, matrix_.swaps + front.first, front.pivots};
  }
  Strided<T> W(const Front& front) const {
    return {lu(front).factors.data + front.pivots * front.pivots, front.boundary};
  }
  Strided<T> C(const Front& front) const {
    return {W(front).data + front.pivots * front.boundary, front.pivots};
  }

  void prepare(const Front& front) const {
    prefetch(W(front).data, front.pivots * front.boundary);
    for (Index i = 0; i < std::min<Index>(front.pivots, 16); ++i) {
      prefetch(x_[x_order_[front.first + i]], columns_);
    }
  }

  void take_update(Index child, Rows<T> y) {
    const Buffer<T> buffer = std::move(updates_[child]);
    const T* row = buffer.data() + analysis_.fronts[child].pivots * width_;
    for (const std::int32_t place : analysis_.in_parent[child]) {
      add_row(y[place], row, width_);
      row += width_;
    }
  }

  void store_pivots(const Front& front, Rows<T> y) const {
    for (Index i = 0; i < front.pivots; ++i) {
      store_row(x_[x_order_[front.first + i]], y[i], columns_);
    }
  }

  const Team& team_;
  const Factorized<T>& matrix_;
  const Analysis& analysis_;
  const bool transposed_;
  const std::int32_t *b_order_, *x_order_;
  const Rows<T> x_;
  const Index columns_, width_;
  std::vector<Buffer<T>> updates_;
  Buffer<bool> reached_;
};

}  // namespace

template <class T>
void substitute(const Team& team, const Factorized<T>& matrix, Rows<const T> b, const bool* nonzero,
                Rows<T> x, Index columns) {
  Sweeps<T> sweeps(team, matrix, x, columns);
  visit_upward(team, matrix.analysis, [&](Index f) { sweeps.forward(f, b, nonzero); });
  visit_downward(team, matrix.analysis, [&](Index f) { sweeps.back(f); });
}

#define JAXINV_INSTANTIATE(T)                                                                      \
  template void substitute(const Team&, const Factorized<T>&, Rows<const T>, const bool*, Rows<T>, \
                           Index);
JAXINV_FOR_EACH_SCALAR(JAXINV_INSTANTIATE)
#undef JAXINV_INSTANTIATE

}  // namespace jaxinv
