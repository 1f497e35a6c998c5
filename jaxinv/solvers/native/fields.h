// Values on a grid, padded so that a pass over them needs no test for the walls or the end.
#pragma once

#include <numeric>

#include "hierarchy.h"
#include "memory.h"
#include "simd.h"

namespace jaxinv {

// Passes take this many vectors at a time, and threads this many nodes.
constexpr int kUnroll = 4;
constexpr Index kBlockNodes = 4096;

inline Index padded_size(const Grid& grid) {
  return round_up(grid.size(), kUnroll * kLanes<float>);
}

// One value a node. Zeros lie before and after them, as far as a stencil can reach.
template <class T>
class Field {
 public:
  explicit Field(const Grid& grid)
      : halo_(padded<float>((grid.shape[0] > 1 ? grid.flat({1, 0, 0}) : 0) + grid.flat({0, 1, 1}))),
        buffer_(padded_size(grid) + 2 * halo_) {
    std::fill(buffer_.data(), data(), 0);
    std::fill(data() + grid.size(), data() + padded_size(grid) + halo_, 0);
  }

  T* data() const { return buffer_.data() + halo_; }

 private:
  Index halo_;
  Buffer<T> buffer_;
};

// A stencil times `factor`, whose couplings across the walls are zero. So a row of the grid may run
// on into the next.
template <class T>
class PaddedStencil {
 public:
  PaddedStencil(const Team& team, const Stencil<const T>& stencil, T factor)
      : grid(stencil.layout.grid) {
    const std::vector<Offset>& offsets = stencil.layout.offsets;
    for (const Offset& offset : offsets) {
      const T* values = fields_.emplace_back(grid).data();
      if (offset[0] && grid.shape[0] == 1) continue;
      const Index shift = grid.flat(offset);
      terms_.push_back({values, shift});
      if (stencil.layout.is_mirrored(offset)) terms_.push_back({values - shift, -shift});
    }
    team.for_each(offsets.size(), [&](Index k) {
      const T* source = stencil.coefficients[k];
      T* target = fields_[k].data();
      std::fill_n(target, grid.size(), 0);
      grid.for_coupled(offsets[k], [&](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) target[i] = factor * source[i];
      });
    });
  }

  T* coefficients(Index k) const { return fields_[k].data(); }

  // Calls `use(i, product)` with each vector of A x in [begin, end).
  template <class Use>
  void apply(const T* x, Index begin, Index end, const Use& use) const {
    const Span<const Term> terms{terms_.data(), static_cast<Index>(terms_.size())};
    for (Index i = begin; i < end; i += kUnroll * kLanes<T>) {
      Pack<T> sums[kUnroll] = {};
      for (const Term& term : terms) {
#pragma GCC unroll 4
        for (int n = 0; n < kUnroll; ++n) {
          const Index at = i + n * kLanes<T>;
          sums[n].parts +=
              Pack<T>::load(term.values + at).parts * Pack<T>::load(x + term.shift + at).parts;
        }
      }
#pragma GCC unroll 4
      for (int n = 0; n < kUnroll; ++n) use(i + n * kLanes<T>, sums[n].parts);
    }
  }

  // The sum of the magnitudes in each row of [begin, end).
  void row_norms(T* norms, Index begin, Index end) const {
    std::fill(norms + begin, norms + end, 0);
    for (const Term& term : terms_) {
      for (Index i = begin; i < end; ++i) norms[i] += std::abs(term.values[i]);
    }
  }

  Grid grid;

 private:
  struct Term {
    const T* values;
    Index shift;
  };

  std::vector<Field<T>> fields_;
  std::vector<Term> terms_;
};

// Calls `pass(begin, end)` for each block of nodes.
template <class Pass>
void for_blocks(const Team& team, const Grid& grid, const Pass& pass) {
  team.for_ranges(padded_size(grid), kBlockNodes, pass);
}

// The same, for a pass that returns a number. These are summed in order, whoever computed them.
template <class Pass>
double sum_blocks(const Team& team, const Grid& grid, const Pass& pass) {
  const Index count = ceil_div(padded_size(grid), kBlockNodes);
  const Buffer<double> sums(count);
  for_blocks(team, grid,
             [&](Index begin, Index end) { sums[begin / kBlockNodes] = pass(begin, end); });
  return std::accumulate(sums.data(), sums.data() + count, 0.0);
}

template <class T>
double dot(const T* x, const T* y, Index begin, Index end) {
  Pack<T> sums[kUnroll] = {};
  for (Index i = begin; i < end; i += kUnroll * kLanes<T>) {
#pragma GCC unroll 4
    for (int n = 0; n < kUnroll; ++n) {
      sums[n].parts +=
          Pack<T>::load(x + i + n * kLanes<T>).parts * Pack<T>::load(y + i + n * kLanes<T>).parts;
    }
  }
  for (int n = 1; n < kUnroll; ++n) sums[0].parts += sums[n].parts;
  return sums[0].sum();
}

}  // namespace jaxinv
