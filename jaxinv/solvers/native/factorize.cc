#include "factorize.h"

#include <new>

#include "dense.h"
#include "memory.h"
#include "simd.h"
#include "traversal.h"

namespace jaxinv {
namespace {

constexpr Index kAssembledRows = 128;  // by one thread at a time

// An odd number of vectors, so that a column's entries fall into different cache sets.
template <class T>
Index row_stride(Index columns) {
  return (ceil_div(columns, kLanes<T>) | 1) * kLanes<T>;
}

// The entries of a child's row that go to one vector of the parent's row.
template <class T>
struct Segment {
  Expansion<T> expansion;
  std::int32_t source, source_end, target;
};

// A front's four blocks. Of a symmetric one, only the upper triangle is assembled.
template <class T>
class FrontalMatrix {
 public:
  FrontalMatrix(const Front& front, bool symmetric)
      : p_(front.pivots), r_(front.boundary), symmetric_(symmetric) {
    const Index left = row_stride<T>(p_), right = row_stride<T>(r_);
    panels_ = Buffer<T>(p_ * (left + right) + (symmetric ? p_ * right : r_ * left));
    update = Buffer<T>(r_ * right + kLanes<T>);  // An expansion reads past the last row.
    P = {panels_.data(), left};
    B = {P[p_], right};
    C = {B[p_], symmetric ? right : left};
    S = {update.data(), right};
  }

  T& at(Index i, Index j) const { return j < p_ ? left(i)[j] : right(i)[j - p_]; }

  void clear(Index top, Index bottom) const {
    const auto clear_rows = [](Rows<T> block, Index first, Index last) {
      if (first < last) clear_row(block[first], (last - first) * block.stride);
    };
    clear_rows(P, top, std::min(bottom, p_));
    clear_rows(B, top, std::min(bottom, p_));
    const Index first = std::max<Index>(top - p_, 0), last = bottom - p_;
    if (!symmetric_) clear_rows(C, first, last);
    if (!symmetric_ || r_ < 8 * kLanes<T>) return clear_rows(S, first, last);
    for (Index i = first; i < last; ++i) {
      // Tiles and expansions reach a little way below the diagonal.
      const Index start =
          std::max<Index>(i - std::max<Index>(kLanes<T>, 4), 0) / kLanes<T> * kLanes<T>;
      clear_row(S[i] + start, r_ - start);
    }
  }

  // Adds those rows of a child's update matrix that fall into [top, bottom).
  void extend_add(Index top, Index bottom, const T* child, Span<const std::int32_t> places) const {
    const Buffer<Segment<T>> segments(places.size);
    Segment<T>* const begin = segments.data();
    const Index pivots = std::lower_bound(places.begin(), places.end(), p_) - places.begin();
    const Segment<T>* const middle = cut(places, 0, pivots, 0, begin);
    const Segment<T>* const end = cut(places, pivots, places.size, p_, begin + (middle - begin));

    const Index stride = row_stride<T>(places.size);
    const Segment<T>* first = begin;
    Index row = std::lower_bound(places.begin(), places.end(), top) - places.begin();
    for (; row < places.size && places[row] < bottom; ++row) {
      while (symmetric_ && first->source_end <= row) ++first;
      if (first < middle) add_segments(left(places[row]), child + row * stride, first, middle);
      add_segments(right(places[row]), child + row * stride, std::max(first, middle), end);
    }
  }

  // Completes P from its upper triangle, and keeps B, which is C's transpose.
  void mirror() const {
    for (Index i = 0; i < p_; ++i) {
      for (Index j = 0; j < i; ++j) P[i][j] = P[j][i];
      load_row(C[i], B[i], padded<T>(r_));
    }
  }

  Rows<T> P, B, C, S;
  Buffer<T> update;  // holds S

 private:
  T* left(Index i) const { return i < p_ ? P[i] : C[i - p_]; }
  T* right(Index i) const { return i < p_ ? B[i] : S[i - p_]; }

  static Segment<T>* cut(Span<const std::int32_t> places, Index source, Index end, Index origin,
                         Segment<T>* next) {
    while (source < end) {
      Segment<T> segment{};
      segment.source = source;
      segment.target = (places[source] - origin) / kLanes<T> * kLanes<T>;
      const Index first_lane = origin + segment.target;
      for (; source < end && places[source] < first_lane + kLanes<T>; ++source) {
        segment.expansion.choose(places[source] - first_lane);
      }
      segment.source_end = source;
      new (next++) Segment<T>(segment);
    }
    return next;
  }

  static void add_segments(T* target, const T* source, const Segment<T>* segment,
                           const Segment<T>* end) {
    for (; segment < end; ++segment) {
      Pack<T> sum = Pack<T>::load(target + segment->target);
      sum.parts += segment->expansion.load(source + segment->source).parts;
      sum.store(target + segment->target);
    }
  }

  Index p_, r_;
  bool symmetric_;
  Buffer<T> panels_;
};

template <class T>
T* store_block(T* target, Rows<T> block, Index rows, Index columns) {
  for (Index i = 0; i < rows; ++i) store_row(target + i * columns, block[i], columns);
  return target + rows * columns;
}

// The padding holds zeros, or NaN if the rest does.
template <class T>
Real<T> sum_of_squares(Rows<T> block, Index rows, Index columns) {
  Pack<T> total{};
  for (Index i = 0; i < rows; ++i) {
    Pack<T> sum{};
    for (Index j = 0; j < columns; j += kLanes<T>) {
      const auto parts = Pack<T>::load(block[i] + j).parts;
      sum.parts += parts * parts;
    }
    total.parts += sum.parts;
  }
  return total.sum();
}

template <class T>
class Factorization {
 public:
  Factorization(const Team& team, const Analysis& analysis, const T* values, const Real<T>* shifts)
      : team_(team),
        analysis_(analysis),
        values_(values),
        shifts_(shifts),
        updates_(analysis.fronts.size()) {}

  // Returns the sum of the squares in W.
  Real<T> eliminate(Index f, T* factors, std::int32_t* swaps) {
    const Front& front = analysis_.fronts[f];
    const Index p = front.pivots, r = front.boundary;
    const bool symmetric = analysis_.symmetric;
    FrontalMatrix<T> matrix(front, symmetric);
    assemble(f, matrix);
    if (symmetric) matrix.mirror();
    prefetch(factors + front.factor_start, p * (p + r));

    const LU<T> lu = factorize_lu(team_, matrix.P, p, swaps + front.first);
    if (r > 0) {
      lu.solve(team_, matrix.B, r);
      const Strided<T> c{matrix.C.data, matrix.C.stride};
      subtract_product(team_, matrix.S, symmetric ? c.transposed() : c, matrix.B, r, r, p,
                       symmetric ? Part::kUpperTriangle : Part::kAll);
      updates_[f] = std::move(matrix.update);
    }
    T* next = store_block(factors + front.factor_start, matrix.P, p, p);
    next = store_block(next, matrix.B, p, r);
    if (!symmetric) store_block(next, matrix.C, r, p);
    return sum_of_squares(matrix.B, p, r);
  }

 private:
  void assemble(Index f, const FrontalMatrix<T>& matrix) {
    const Front& front = analysis_.fronts[f];
    for (const Entry& entry : analysis_.entries[f]) prefetch(values_ + entry.value, 1);
    team_.for_ranges(front.pivots + front.boundary, kAssembledRows, [&](Index top, Index bottom) {
      matrix.clear(top, bottom);
      for (const std::int32_t child : analysis_.children[f]) {
        matrix.extend_add(top, bottom, updates_[child].data(), analysis_.in_parent[child]);
      }
    });
    for (const std::int32_t child : analysis_.children[f]) updates_[child] = {};
    for (const Entry& entry : analysis_.entries[f]) {
      matrix.at(entry.row, entry.column) += values_[entry.value];
    }
    for (Index i = 0; shifts_ && i < front.pivots; ++i) {
      matrix.at(i, i) += shifts_[analysis_.row_order[front.first + i]];
    }
  }

  const Team& team_;
  const Analysis& analysis_;
  const T* values_;
  const Real<T>* shifts_;
  std::vector<Buffer<T>> updates_;
};

}  // namespace

template <class T>
std::vector<Real<T>> factorize(const Team& team, const Analysis& analysis, const T* values,
                               T* factors, std::int32_t* swaps, const Real<T>* shifts) {
  std::vector<Real<T>> squares(analysis.fronts.size());
  Factorization<T> factorization(team, analysis, values, shifts);
  visit_upward(team, analysis,
               [&](Index f) { squares[f] = factorization.eliminate(f, factors, swaps); });

  return squares;
}

#define JAXINV_INSTANTIATE(T)                                                         \
  template std::vector<Real<T>> factorize(const Team&, const Analysis&, const T*, T*, \
                                          std::int32_t*, const Real<T>*);
JAXINV_FOR_EACH_SCALAR(JAXINV_INSTANTIATE)
#undef JAXINV_INSTANTIATE

}  // namespace jaxinv
