#include "hierarchy.h"

#include <utility>

#include "memory.h"

namespace jaxinv {
namespace {

Offset unit_offset(int axis) {
  Offset offset{};
  offset[axis] = 1;
  return offset;
}

StencilLayout network_layout(Grid grid, int axes) {
  StencilLayout layout{grid, axes, true, {Offset{}}};
  for (int axis = 2; axis >= 3 - axes; --axis) layout.offsets.push_back(unit_offset(axis));
  return layout;
}

// A level while it is built: its diagonal holds the conductances to ground, and the rest the links.
struct Network {
  const Stencil<float>& level;

  const Grid& grid() const { return level.layout.grid; }
  int first_axis() const { return 3 - level.layout.axes; }
  float* leak() const { return level.coefficients[0]; }
  float* links(int axis) const { return level.coefficients[3 - axis]; }

  // Turns it into Kirchhoff's matrix.
  void finish() const {
    const Index size = grid().size();
    float* diagonal = leak();
    for (int axis = first_axis(); axis < 3; ++axis) {
      float* link = links(axis);
      const Index stride = grid().flat(unit_offset(axis));
      for (Index i = 0; i < size; ++i) link[i] = -link[i];
      for (Index i = 0; i < stride; ++i) diagonal[i] -= link[i];
      for (Index i = stride; i < size; ++i) diagonal[i] -= link[i] + link[i - stride];
    }
  }
};

template <class T>
T mean_diagonal(const Stencil<const T>& matrix) {
  const std::vector<Offset>& offsets = matrix.layout.offsets;
  const auto center = std::find(offsets.begin(), offsets.end(), Offset{});
  if (center == offsets.end()) throw std::invalid_argument("Multigrid needs a diagonal.");
  const T* diagonal = matrix.coefficients[center - offsets.begin()];
  const Index size = matrix.layout.grid.size();
  double sum = 0;
  for (Index i = 0; i < size; ++i) sum += std::abs(diagonal[i]);
  return sum / size;
}

// The row sums, which cancel, and so are taken before rounding.
template <class T>
void find_leak(const Stencil<const T>& matrix, T scale, float* leak) {
  const StencilLayout& layout = matrix.layout;
  const Index size = layout.grid.size();
  const Buffer<T> buffer(size);
  T* sums = buffer.data();
  std::fill_n(sums, size, 0);
  for (std::size_t k = 0; k < layout.offsets.size(); ++k) {
    const Offset offset = layout.offsets[k];
    const T* values = matrix.coefficients[k];
    const Index shift = layout.grid.flat(offset);
    layout.grid.for_coupled(offset, [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) sums[i] += values[i];
      if (!layout.is_mirrored(offset)) return;
      for (Index i = begin; i < end; ++i) sums[i + shift] += values[i];
    });
  }
  for (Index i = 0; i < size; ++i) leak[i] = std::max<T>(sums[i] / scale, 0);
}

// The links along one axis. A diagonal coupling is shared among the edges of the box that it spans.
template <class T>
void find_links(const Stencil<const T>& matrix, T scale, int axis, float* links) {
  const StencilLayout& layout = matrix.layout;
  std::fill_n(links, layout.grid.size(), 0);
  for (std::size_t k = 0; k < layout.offsets.size(); ++k) {
    const Offset offset = layout.offsets[k];
    if (!offset[axis]) continue;
    std::vector<Index> edges{offset[axis] < 0 ? -layout.grid.flat(unit_offset(axis)) : 0};
    for (int other = 0; other < 3; ++other) {
      if (other == axis || !offset[other]) continue;
      for (std::size_t e = 0, count = edges.size(); e < count; ++e) {
        edges.push_back(edges[e] + offset[other] * layout.grid.flat(unit_offset(other)));
      }
    }
    const T share = -1 / scale / (edges.size() * (layout.symmetric ? 1 : 2));
    const T* values = matrix.coefficients[k];
    for (const Index edge : edges) {
      layout.grid.for_coupled(offset, [&](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) {
          links[i + edge] += static_cast<float>(share * values[i]);
        }
      });
    }
  }
  for (Index i = 0, size = layout.grid.size(); i < size; ++i) links[i] = std::max(links[i], 0.0f);
}

// Sums over aggregates. Along the axis `crossed`, if any, it takes the last node times `factors`.
void sum_aggregates(const Grid& grid, const float* fine, const Aggregates& firsts, int crossed,
                    const float* factors, float* coarse) {
  const auto first = [&](int axis, Index i) {
    return axis == crossed ? firsts[axis][i + 1] - 1 : firsts[axis][i];
  };
  const auto count = [&](int axis) { return static_cast<Index>(firsts[axis].size()) - 1; };
  std::vector<float> line(grid.shape[2]);
  for (Offset at{}; at[0] < count(0); ++at[0]) {
    for (at[1] = 0; at[1] < count(1); ++at[1]) {
      std::fill(line.begin(), line.end(), 0);
      for (Index i = first(0, at[0]); i < firsts[0][at[0] + 1]; ++i) {
        for (Index j = first(1, at[1]); j < firsts[1][at[1] + 1]; ++j) {
          const float* row = fine + grid.flat({i, j, 0});
          for (Index k = 0; k < grid.shape[2]; ++k) line[k] += row[k];
        }
      }
      for (at[2] = 0; at[2] < count(2); ++at[2]) {
        const Index k = first(2, at[2]), last = firsts[2][at[2] + 1] - 1;
        *coarse++ = (line[k] + (last > k ? line[last] : 0)) * (factors ? factors[at[crossed]] : 1);
      }
    }
  }
}

// Gauss-Jordan elimination, which needs no pivoting here.
void invert(const Stencil<float>& level, float* inverse) {
  const Grid& grid = level.layout.grid;
  const Index size = grid.size();
  const Rows<float> a{inverse, size};
  std::fill_n(inverse, size * size, 0);
  for (std::size_t k = 0; k < level.coefficients.size(); ++k) {
    const Index shift = grid.flat(level.layout.offsets[k]);
    grid.for_coupled(level.layout.offsets[k], [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        a[i][i + shift] = a[i + shift][i] = level.coefficients[k][i];
      }
    });
  }
  // A nearly singular network must stay positive definite after rounding.
  for (Index i = 0; i < size; ++i) a[i][i] += 1e-6f * a[i][i];
  for (Index k = 0; k < size; ++k) {
    const float scale = 1 / std::exchange(a[k][k], 1);
    for (Index j = 0; j < size; ++j) a[k][j] *= scale;
    for (Index i = 0; i < size; ++i) {
      if (i == k || a[i][k] == 0) continue;
      const float multiplier = std::exchange(a[i][k], 0);
      for (Index j = 0; j < size; ++j) a[i][j] -= multiplier * a[k][j];
    }
  }
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < i; ++j) a[i][j] = a[j][i] = (a[i][j] + a[j][i]) / 2;
  }
}

}  // namespace

Coarsening::Coarsening(const StencilLayout& finest, Span<const std::int32_t> words)
    : levels{network_layout(finest.grid, finest.axes)} {
  for (const std::int32_t* next = words.begin(); next < words.end();) {
    Aggregates firsts{{{0, 1}, {0, 1}, {0, 1}}};
    Grid grid = levels.back().grid;
    for (int axis = 3 - finest.axes; axis < 3; ++axis) {
      const Index count = next < words.end() ? *next++ : 0;
      bool sound = 0 < count && count <= words.end() - next && *next == 0;
      if (sound) {
        firsts[axis].assign(next, next + count);
        firsts[axis].push_back(std::exchange(grid.shape[axis], count));
        next += count;
      }
      for (Index i = 0; sound && i < count; ++i) {
        const Index nodes = firsts[axis][i + 1] - firsts[axis][i];
        sound = nodes == 1 || nodes == 2;
      }
      if (!sound) throw std::invalid_argument("The aggregates do not cover the grid.");
    }
    aggregates.push_back(std::move(firsts));
    levels.push_back(network_layout(grid, finest.axes));
  }
}

template <class T>
T build_hierarchy(const Team& team, const Stencil<const T>& matrix, Span<const float> shortening,
                  const Hierarchy<float>& hierarchy) {
  const T scale = mean_diagonal(matrix);
  const Network finest{hierarchy.levels[0]};
  const int axes = matrix.layout.axes;
  team.for_each(1 + axes, [&](Index k) {
    k ? find_links(matrix, scale, 3 - k, finest.links(3 - k))
      : find_leak(matrix, scale, finest.leak());
  });

  const float* next = shortening.begin();
  for (std::size_t depth = 0; depth < hierarchy.aggregates.size(); ++depth) {
    const Network fine{hierarchy.levels[depth]}, coarse{hierarchy.levels[depth + 1]};
    std::array<const float*, 4> factors{};
    for (int axis = fine.first_axis(); axis < 3; ++axis) {
      const Index count = coarse.grid().shape[axis];
      if (count > shortening.end() - next) throw std::invalid_argument("Too few link factors.");
      factors[3 - axis] = std::exchange(next, next + count);
    }
    team.for_each(1 + axes, [&](Index k) {
      sum_aggregates(fine.grid(), fine.level.coefficients[k], hierarchy.aggregates[depth], 3 - k,
                     factors[k], coarse.level.coefficients[k]);
    });
  }
  team.for_each(2, [&](Index part) {
    if (part == 0 && hierarchy.levels.size() > 1) finest.finish();
    if (part == 0) return;
    const std::size_t count = hierarchy.levels.size();
    for (std::size_t depth = count > 1; depth < count; ++depth) {
      Network{hierarchy.levels[depth]}.finish();
    }
    invert(hierarchy.levels.back(), hierarchy.coarsest_inverse);
  });
  return scale;
}

template float build_hierarchy(const Team&, const Stencil<const float>&, Span<const float>,
                               const Hierarchy<float>&);
template double build_hierarchy(const Team&, const Stencil<const double>&, Span<const float>,
                                const Hierarchy<float>&);

}  // namespace jaxinv
