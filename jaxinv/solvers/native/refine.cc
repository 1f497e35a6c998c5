#include "refine.h"

#include "finish.h"
#include "memory.h"
#include "simd.h"

namespace jaxinv {
namespace {

// Wider chunks read the factors less often, and narrower ones keep the fronts in cache.
constexpr Index kChunkBytes = 512;
constexpr Index kBlockRows = 512;

template <class T>
constexpr Index kChunk = kChunkBytes / sizeof(T);

// The sums of squares, plain and weighted by row, and the largest parts of a chunk's columns.
template <class T>
class Norms {
 public:
  void add(Index column, Pack<T> pack, Real<T> weight) {
    const Index v = column / kLanes<T>;
    const auto sizes = pack.parts < 0 ? -pack.parts : pack.parts;
    squares_[v].parts += sizes * sizes;
    weighted_[v].parts += (weight * sizes) * (weight * sizes);
    largest_[v].parts = sizes > largest_[v].parts ? sizes : largest_[v].parts;
  }

  void merge(const Norms& other) {
    for (Index v = 0; v < kVectors; ++v) {
      const auto &own = largest_[v].parts, &theirs = other.largest_[v].parts;
      squares_[v].parts += other.squares_[v].parts;
      weighted_[v].parts += other.weighted_[v].parts;
      largest_[v].parts = theirs > own ? theirs : own;
    }
  }

  double norm(Index column) const { return std::sqrt(double{magnitude(lane(squares_, column))}); }
  double weighted(Index column) const {
    return std::sqrt(double{magnitude(lane(weighted_, column))});
  }
  Real<T> largest(Index column) const { return magnitude(lane(largest_, column)); }

 private:
  static constexpr Index kVectors = kChunkBytes / kVectorBytes;

  static T lane(const Pack<T>* packs, Index column) {
    T lanes[kLanes<T>];
    packs[column / kLanes<T>].store(lanes);
    return lanes[column % kLanes<T>];
  }

  Pack<T> squares_[kVectors] = {}, weighted_[kVectors] = {}, largest_[kVectors] = {};
};

// Calls `visit(row, norms)` for each row. Blocks are summed in order, whoever computed them.
template <class T, class Visit>
Norms<T> over_rows(const Team& team, Index rows, const Visit& visit) {
  std::vector<Norms<T>> blocks(ceil_div(rows, kBlockRows));
  team.for_ranges(rows, kBlockRows, [&](Index top, Index bottom) {
    Norms<T> norms;
    for (Index i = top; i < bottom; ++i) visit(i, norms);
    blocks[top / kBlockRows] = norms;
  });
  Norms<T> total;
  for (const Norms<T>& block : blocks) total.merge(block);
  return total;
}

// The norms of the matrix's rows, and a factor that keeps the squares of their inverses in range.
template <class T>
struct RowNorms {
  RowNorms(const Team& team, const Factorized<T>& matrix) : norms(row_norms(team, matrix)) {
    Real<T> least = norms[0], most = norms[0];
    for (const Real<T> norm : norms) least = std::min(least, norm), most = std::max(most, norm);
    middle = std::sqrt(least) * std::sqrt(most);
  }

  Real<T> weight(Index row) const { return middle / norms[row]; }

  std::vector<Real<T>> norms;
  Real<T> middle;
};

template <class T>
class Chunk {
 public:
  Chunk(const Team& team, const Factorized<T>& matrix, const RowNorms<T>& row_norms,
        const Equations<T>& equations)
      : team_(team),
        matrix_(matrix),
        rows_(matrix.rows()),
        row_norms_(row_norms),
        b_(equations.b),
        x_(equations.x),
        columns_(equations.columns),
        size_(matrix.analysis.size),
        width_(columns_.size),
        nonzero_(size_),
        initial_(scan()) {}

  void solve(const Tolerances& tolerances) {
    for (Index j = 0; j < width_; ++j) {
      if (needs_scaling(initial_.largest(j))) return solve_scaled(tolerances);
    }
    for (Index j = 0; j < width_; ++j) columns_[j] = Convergence::begin(initial_.norm(j) == 0);
    substitute(team_, matrix_, b_, nonzero_.data(), x_, width_);
    const Norms<T> norms = residual({});
    for (Index j = 0; j < width_; ++j) {
      if (columns_[j].active || norms.norm(j) == 0) continue;
      for (Index i = 0; i < size_; ++i) x_[i][j] = 0;  // The factors were not finite.
    }
    if (record(tolerances, norms)) refine(tolerances);
    for (Index j = 0; j < width_; ++j) {
      if (columns_[j].converged(tolerances) || tolerances.max_steps == 1) continue;
      const Equations<T> column = Equations<T>{b_, x_, columns_}.part(j, j + 1);
      finish(team_, matrix_, row_norms_.norms, column, tolerances);
    }
  }

 private:
  // Cotangents can be tiny or huge, and the squares of residuals must neither vanish nor overflow.
  static bool needs_scaling(Real<T> largest) {
    const int exponent = std::ilogb(binary_scale(largest));
    return std::abs(exponent) > std::numeric_limits<Real<T>>::max_exponent / 5;
  }

  void solve_scaled(const Tolerances& tolerances) {
    Real<T> scales[kChunk<T>];
    for (Index j = 0; j < width_; ++j) scales[j] = binary_scale(initial_.largest(j));
    const Buffer<T> scaled(size_ * width_);
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j < width_; ++j) scaled[i * width_ + j] = b_[i][j] / scales[j];
    }
    Chunk(team_, matrix_, row_norms_, {{scaled.data(), width_}, x_, columns_}).solve(tolerances);
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j < width_; ++j) {
        x_[i][j] *= scales[j];
        if (std::isinf(magnitude(x_[i][j]))) columns_[j].residual = INFINITY;
      }
    }
  }

  void refine(const Tolerances& tolerances) {
    const Buffer<T> buffer(2 * size_ * width_);
    const Rows<T> r{buffer.data(), width_}, correction = r.from(size_);
    const Buffer<bool> all_rows(size_);
    std::fill_n(all_rows.data(), size_, true);
    residual(r);
    do {
      substitute(team_, matrix_, r.read_only(), all_rows.data(), correction, width_);
      team_.for_ranges(size_, kBlockRows, [&](Index top, Index bottom) {
        for (Index i = top; i < bottom; ++i) {
          for (Index j = 0; j < width_; ++j) {
            if (columns_[j].active) x_[i][j] += correction[i][j];
          }
        }
      });
    } while (record(tolerances, residual(r)));
  }

  // Returns whether any column needs more.
  bool record(const Tolerances& tolerances, const Norms<T>& residuals) const {
    bool any = false;
    for (Index j = 0; j < width_; ++j) {
      if (!columns_[j].active) continue;
      const double plain = residuals.norm(j) / initial_.norm(j);
      columns_[j].record(tolerances, plain, residuals.weighted(j) / initial_.weighted(j), 1, true);
      any |= columns_[j].active;
    }
    return any;
  }

  // The norms of b, and which of its rows hold anything.
  Norms<T> scan() const {
    return over_rows<T>(team_, size_, [&](Index i, Norms<T>& norms) {
      nonzero_[i] = has_nonzero(b_[i], width_);
      if (!nonzero_[i]) return;
      for (Index j = 0; j < width_; j += kLanes<T>) {
        norms.add(j, Pack<T>::load(b_[i] + j, width_ - j), row_norms_.weight(i));
      }
    });
  }

  // The norms of b − A x, which is also stored if `target` has room.
  Norms<T> residual(Rows<T> target) const {
    return over_rows<T>(team_, size_, [&](Index i, Norms<T>& norms) {
      Index j = 0;
      for (; j + 4 * kLanes<T> <= width_; j += 4 * kLanes<T>) {
        residual_part<4>(i, j, kLanes<T>, norms, target);
      }
      for (; j < width_; j += kLanes<T>) residual_part<1>(i, j, width_ - j, norms, target);
    });
  }

  // N vectors of row i from column j on, each of at most `lanes` columns.
  template <int N>
  void residual_part(Index i, Index j, Index lanes, Norms<T>& norms, Rows<T> target) const {
    Pack<T> sums[N] = {};
    for (int n = 0; n < N && nonzero_[i]; ++n) {
      sums[n] = Pack<T>::load(b_[i] + j + n * kLanes<T>, lanes);
    }
    for (const Coupling& entry : rows_[i]) {
      for (int n = 0; n < N; ++n) {
        const Pack<T> x =
            Pack<T>::load(x_[entry.column] + j + n * kLanes<T>, N > 1 ? kLanes<T> : lanes);
        sums[n].subtract_product(matrix_.values[entry.value], x, x.times_i());
      }
    }
    const Real<T> weight = row_norms_.weight(i);
    for (int n = 0; n < N; ++n) {
      norms.add(j + n * kLanes<T>, sums[n], weight);
      if (target.data) sums[n].store(target[i] + j + n * kLanes<T>, lanes);
    }
  }

  const Team& team_;
  const Factorized<T>& matrix_;
  const Lists<Coupling>& rows_;
  const RowNorms<T>& row_norms_;
  const Rows<const T> b_;
  const Rows<T> x_;
  const Span<Convergence> columns_;
  const Index size_, width_;
  const Buffer<bool> nonzero_;
  const Norms<T> initial_;
};

}  // namespace

template <class T>
void solve_direct(const Team& team, const Factorized<T>& matrix, const Equations<T>& equations,
                  const Tolerances& tolerances) {
  const Index columns = equations.columns.size;
  const Index width = padded<T>(ceil_div(columns, ceil_div(columns, kChunk<T>)));
  const RowNorms<T> norms(team, matrix);
  for (Index left = 0; left < columns; left += width) {
    Chunk<T>(team, matrix, norms, equations.part(left, std::min(columns, left + width)))
        .solve(tolerances);
  }
}

#define JAXINV_INSTANTIATE(T)                                                        \
  template void solve_direct(const Team&, const Factorized<T>&, const Equations<T>&, \
                             const Tolerances&);
JAXINV_FOR_EACH_SCALAR(JAXINV_INSTANTIATE)
#undef JAXINV_INSTANTIATE

}  // namespace jaxinv
