#include "dense.h"

#include "tile.h"

namespace jaxinv {
namespace {

// A strip of B stays in the first-level cache, and a block of A in the second.
constexpr Index kBlockDepth = 96, kBlockRows = 96, kBlockColumns = 384;
// Fewer multiplications than this do not repay a second thread.
constexpr Index kSharedWork = 1 << 18;

template <class T>
void subtract_block(Rows<T> c, Strided<T> a, Rows<T> b, Index top, Index bottom, Index left,
                    Index right, Index depth, Part part) {
  for (Index k = 0; k < depth; k += kBlockDepth) {
    const Index terms = std::min(kBlockDepth, depth - k);
    for (Index strip = left; strip < right; strip += kTileColumns<T>) {
      const Index end = std::min(right, strip + kTileColumns<T>);
      for (Index i = top; i < bottom; i += kTileRows) {
        const Index j = part == Part::kAll ? strip : std::max(strip, i - i % kLanes<T>);
        if (j >= end) break;
        tile_kernel<T, false>(bottom - i, end - j)(c.from(i, j), a.from(i, k), b.from(k, j), terms,
                                                   Diagonal::kUnit);
      }
    }
  }
}

// X ← L⁻¹ X.
template <class T>
void solve_lower(const Team& team, Strided<T> lower, Diagonal diagonal, Rows<T> x, Index size,
                 Index columns) {
  if (size > kBlockDepth) {
    const Index half = round_up(size / 2, kTileRows);
    solve_lower(team, lower, diagonal, x, half, columns);
    subtract_product(team, x.from(half), lower.from(half, 0), x, size - half, columns, half);
    solve_lower(team, lower.from(half, half), diagonal, x.from(half), size - half, columns);
    return;
  }
  const Index step = size * size * columns < 2 * kSharedWork ? columns : kTileColumns<T>;
  team.for_ranges(columns, step, [&](Index left, Index right) {
    for (Index j = left; j < right; j += kTileColumns<T>) {
      for (Index i = 0; i < size; i += kTileRows) {
        tile_kernel<T, true>(size - i, right - j)(x.from(i, j), lower.from(i, 0), x.from(0, j), i,
                                                  diagonal);
      }
    }
  });
}

// An upper triangle is a lower one, read backward.
template <class T>
void solve_upper(const Team& team, Strided<T> upper, Diagonal diagonal, Rows<T> x, Index size,
                 Index columns) {
  solve_lower(team, upper.reversed(size), diagonal, x.reversed(size), size, columns);
}

template <class T>
void swap_rows(Rows<T> x, Index row, Index other, Index size, Index columns) {
  if (row < other && other < size) std::swap_ranges(x[row], x[row] + columns, x[other]);
}

// Recursive LU (Toledo 1997), down to panels that are one vector wide.
template <class T>
struct Elimination {
  const Team& team;
  Rows<T> a;
  Index size;
  std::int32_t* swaps;

  void eliminate(Index left, Index right) const {
    if (right - left <= kLanes<T>) {
      for (Index k = left; k < right; ++k) eliminate_column(left, k);
      return;
    }
    const Index width = padded<T>((right - left) / 2), middle = left + width;
    const Strided<T> lower{a[left] + left, a.stride};
    eliminate(left, middle);
    solve_lower(team, lower, Diagonal::kUnit, a.from(left, middle), width, right - middle);
    subtract_product(team, a.from(middle, middle), lower.from(width, 0), a.from(left, middle),
                     size - middle, right - middle, width);
    eliminate(middle, right);
  }

  T choose_pivot(Index k) const {
    Index best = k;
    Real<T> largest = magnitude(a[k][k]);
    for (Index i = k + 1; i < size; ++i) {
      if (magnitude(a[i][k]) > largest) largest = magnitude(a[best = i][k]);
    }
    swaps[k] = static_cast<std::int32_t>(best);
    swap_rows(a, k, best, size, size);
    return a[k][k];
  }

  void eliminate_column(Index panel, Index k) const {
    const T inverse = reciprocal(choose_pivot(k));
    // Subtracting an entry times this row eliminates it, and leaves the multiplier in its lane.
    T unit[kLanes<T>] = {};
    unit[k - panel] = -1;
    const Pack<T> row =
        Pack<T>::joined(Pack<T>::load(unit), k - panel + 1, Pack<T>::load(a[k] + panel))
            .scaled(inverse);
    const Pack<T> row_times_i = row.times_i();
    const Rows<T> rows = a;
    for (Index i = k + 1, end = size; i < end; ++i) {
      const Pack<T> old = Pack<T>::load(rows[i] + panel);
      Pack<T> updated = Pack<T>::joined(Pack<T>{}, k - panel + 1, old);
      updated.subtract_product(rows[i][k], row, row_times_i);
      Pack<T>::joined(old, k - panel, updated).store(rows[i] + panel);
    }
    a[k][k] = inverse;
  }
};

}  // namespace

template <class T>
void subtract_product(const Team& team, Rows<T> c, Strided<T> a, Rows<T> b, Index rows,
                      Index columns, Index depth, Part part) {
  if (rows * columns * depth < kSharedWork) {
    return subtract_block(c, a, b, 0, rows, 0, columns, depth, part);
  }
  const Index height = std::min(kBlockRows, round_up(ceil_div(rows, team.threads()), kTileRows));
  const Index across = ceil_div(columns, kBlockColumns);
  team.for_each(ceil_div(rows, height) * across, [&](Index block) {
    const Index top = block / across * height, left = block % across * kBlockColumns;
    subtract_block(c, a, b, top, std::min(rows, top + height), left,
                   std::min(columns, left + kBlockColumns), depth, part);
  });
}

template <class T>
void LU<T>::solve(const Team& team, Rows<T> x, Index columns) const {
  for (Index k = 0; k < size; ++k) swap_rows(x, k, swaps[k], size, columns);
  solve_lower(team, factors, Diagonal::kUnit, x, size, columns);
  solve_upper(team, factors, Diagonal::kInverted, x, size, columns);
}

template <class T>
void LU<T>::solve_transposed(const Team& team, Rows<T> x, Index columns) const {
  solve_lower(team, factors.transposed(), Diagonal::kInverted, x, size, columns);
  solve_upper(team, factors.transposed(), Diagonal::kUnit, x, size, columns);
  for (Index k = size - 1; k >= 0; --k) swap_rows(x, k, swaps[k], size, columns);
}

template <class T>
LU<T> factorize_lu(const Team& team, Rows<T> a, Index size, std::int32_t* swaps) {
  Elimination<T>{team, a, size, swaps}.eliminate(0, size);
  return {{a.data, a.stride}, swaps, size};
}

#define JAXINV_INSTANTIATE(T)                                                                    \
  template struct LU<T>;                                                                         \
  template LU<T> factorize_lu(const Team&, Rows<T>, Index, std::int32_t*);                       \
  template void subtract_product(const Team&, Rows<T>, Strided<T>, Rows<T>, Index, Index, Index, \
                                 Part);
JAXINV_FOR_EACH_SCALAR(JAXINV_INSTANTIATE)
#undef JAXINV_INSTANTIATE

}  // namespace jaxinv
