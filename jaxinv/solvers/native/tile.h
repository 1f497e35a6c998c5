// The register-blocked kernel that does nearly all of the direct solver's arithmetic.
#pragma once

#include <array>
#include <utility>

#include "simd.h"

namespace jaxinv {

constexpr int kTileRows = 4;
template <class T>
constexpr int kTileVectors = kVectorRegisters == 32 ? 4 : (kIsComplex<T> ? 2 : 3);
template <class T>
constexpr Index kTileColumns = kTileVectors<T> * kLanes<T>;

// The diagonal of a triangular matrix: all ones, or stored as its reciprocals.
enum class Diagonal { kUnit, kInverted };

// C −= A B over `depth`, for a C of M rows and N vectors. If `kSolves`, the next M columns of A
// hold a lower triangle, with which C is then solved.
template <class T, bool kSolves, int M, int N>
void update_tile(const Rows<T>& c, const Strided<T>& a, const Rows<T>& b, Index depth,
                 Diagonal diagonal) {
  Pack<T> sums[M][N], row[N], row_times_i[N];
  const auto subtract_row = [&](int first, Index k) {
#pragma GCC unroll 4
    for (int n = 0; n < N; ++n) row_times_i[n] = row[n].times_i();
#pragma GCC unroll 4
    for (int m = first; m < M; ++m) {
      const T scalar = a(m, k);
#pragma GCC unroll 4
      for (int n = 0; n < N; ++n) sums[m][n].subtract_product(scalar, row[n], row_times_i[n]);
    }
  };

#pragma GCC unroll 16
  for (int i = 0; i < M * N; ++i) sums[i / N][i % N] = Pack<T>::load(c[i / N] + i % N * kLanes<T>);
  for (Index k = 0; k < depth; ++k) {
#pragma GCC unroll 4
    for (int n = 0; n < N; ++n) row[n] = Pack<T>::load(b[k] + n * kLanes<T>);
    subtract_row(0, k);
  }
  if constexpr (kSolves) {
#pragma GCC unroll 4
    for (int m = 0; m < M; ++m) {
#pragma GCC unroll 4
      for (int n = 0; n < N; ++n) {
        if (diagonal == Diagonal::kInverted) sums[m][n] = sums[m][n].scaled(a(m, depth + m));
        row[n] = sums[m][n];
      }
      subtract_row(m + 1, depth + m);
    }
  }
  const Rows<T> target = c;  // A copy, which the stores cannot alias.
#pragma GCC unroll 16
  for (int i = 0; i < M * N; ++i) sums[i / N][i % N].store(target[i / N] + i % N * kLanes<T>);
}

template <class T, bool kSolves, int... kShapes>
constexpr auto tile_kernels(std::integer_sequence<int, kShapes...>) {
  return std::array{&update_tile<T, kSolves, kShapes % kTileRows + 1, kShapes / kTileRows + 1>...};
}

// The kernel for the first tile of so many rows and columns.
template <class T, bool kSolves>
auto tile_kernel(Index rows, Index columns) {
  static constexpr auto kKernels =
      tile_kernels<T, kSolves>(std::make_integer_sequence<int, kTileRows * kTileVectors<T>>());
  const std::size_t last_column = std::min(columns, kTileColumns<T>) - 1;
  return kKernels[last_column / kLanes<T> * kTileRows + std::min<Index>(rows, kTileRows) - 1];
}

}  // namespace jaxinv
