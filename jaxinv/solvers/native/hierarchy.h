// The set-up of aggregation multigrid. It makes the same arrays as multigrid.py.
#pragma once

#include "grid.h"
#include "team.h"

namespace jaxinv {

// A stencil's coefficients: one array over the grid for each offset.
template <class T>
struct Stencil {
  StencilLayout layout;
  std::vector<T*> coefficients;
};

// Along each axis, the first node of each aggregate, and then the number of nodes.
using Aggregates = std::array<std::vector<Index>, 3>;

// The grids of all levels, finest first. A level is a network of conductances, stored as a
// symmetric stencil: the diagonal, and then the coupling to the next node along each axis, last
// axis first.
struct Coarsening {
  std::vector<StencilLayout> levels;
  std::vector<Aggregates> aggregates;  // of each level but the last

  // `words` holds, for each level and axis, the number of aggregates and then their first nodes.
  Coarsening(const StencilLayout& finest, Span<const std::int32_t> words);
};

template <class Float>
struct Hierarchy {
  std::vector<Stencil<Float>> levels;  // of the matrix over its mean diagonal
  std::vector<Aggregates> aggregates;
  Float* coarsest_inverse;
};

// Fills the hierarchy's arrays, and returns the mean diagonal. `shortening` scales the links
// between aggregates: one factor for each level, axis and aggregate.
template <class T>
T build_hierarchy(const Team& team, const Stencil<const T>& matrix, Span<const float> shortening,
                  const Hierarchy<float>& hierarchy);

}  // namespace jaxinv
