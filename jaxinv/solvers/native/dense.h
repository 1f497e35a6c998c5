// Dense products, triangular solves and LU, on rows that are padded to whole vectors.
#pragma once

#include "team.h"
#include "types.h"

namespace jaxinv {

enum class Part { kAll, kUpperTriangle };

// C −= A B, for C of `rows` × `columns` and a sum over `depth`. With kUpperTriangle, each row of C
// is updated from about its diagonal on.
template <class T>
void subtract_product(const Team& team, Rows<T> c, Strided<T> a, Rows<T> b, Index rows,
                      Index columns, Index depth, Part part = Part::kAll);

// Π A = L U, stored in one matrix with the reciprocals of U's diagonal. Step k exchanged row k with
// row `swaps[k]`, if that is a later one.
template <class T>
struct LU {
  Strided<T> factors;
  const std::int32_t* swaps;
  Index size;

  // X ← A⁻¹ X.
  void solve(const Team& team, Rows<T> x, Index columns) const;
  // X ← A⁻ᵀ X.
  void solve_transposed(const Team& team, Rows<T> x, Index columns) const;
};

// Factorizes `a` in place, with partial pivoting.
template <class T>
LU<T> factorize_lu(const Team& team, Rows<T> a, Index size, std::int32_t* swaps);

}  // namespace jaxinv
