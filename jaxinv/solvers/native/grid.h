// Rectangular grids in C order. Those with fewer than three axes get leading axes of length 1.
#pragma once

#include <algorithm>
#include <array>
#include <stdexcept>
#include <vector>

#include "types.h"

namespace jaxinv {

using Offset = std::array<Index, 3>;

struct Grid {
  Offset shape;

  Index size() const { return shape[0] * shape[1] * shape[2]; }
  Index flat(Offset at) const { return (at[0] * shape[1] + at[1]) * shape[2] + at[2]; }

  // Calls `visit(begin, end)` for each run of nodes whose neighbour at `offset` lies on the grid.
  template <class Visit>
  void for_coupled(Offset offset, const Visit& visit) const {
    Offset low, high;
    for (int axis = 0; axis < 3; ++axis) {
      low[axis] = offset[axis] < 0;
      high[axis] = shape[axis] - (offset[axis] > 0);
    }
    for (Index i = low[0]; i < high[0]; ++i) {
      for (Index j = low[1]; j < high[1]; ++j) visit(flat({i, j, low[2]}), flat({i, j, high[2]}));
    }
  }
};

// Which neighbours a stencil couples. A symmetric one lists only one of two opposite offsets.
struct StencilLayout {
  Grid grid;
  int axes;
  bool symmetric;
  std::vector<Offset> offsets;

  // From [symmetric, axes, shape..., offsets...].
  static StencilLayout decode(Span<const std::int32_t> words) {
    const int axes = words.size > 2 ? words[1] : 0;
    if (axes < 1 || axes > 3 || words.size < 2 + 2 * axes || (words.size - 2) % axes) {
      throw std::invalid_argument("A stencil needs one to three axes, and an offset.");
    }
    const auto read = [&](Index start, Index fill, Index least, Index most) {
      Offset tuple{fill, fill, fill};
      for (int axis = 0; axis < axes; ++axis) {
        const Index word = tuple[3 - axes + axis] = words[start + axis];
        if (word < least || word > most) throw std::invalid_argument("A stencil is malformed.");
      }
      return tuple;
    };
    StencilLayout layout{{read(2, 1, 1, INT32_MAX)}, axes, words[0] != 0, {}};
    const Offset& shape = layout.grid.shape;
    if (1.0 * shape[0] * shape[1] * shape[2] > INT32_MAX) {
      throw std::invalid_argument("A grid has more than 2^31 nodes.");
    }
    for (Index start = 2 + axes; start < words.size; start += axes) {
      layout.offsets.push_back(read(start, 0, -1, 1));
    }
    return layout;
  }

  bool is_mirrored(Offset offset) const { return symmetric && offset != Offset{}; }
};

}  // namespace jaxinv
