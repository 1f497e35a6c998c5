// Forward and back substitution, with the right-hand sides in the lanes of the vectors.
#pragma once

#include "analysis.h"
#include "team.h"

namespace jaxinv {

// A matrix A or its plain transpose, with what `factorize` made of A.
template <class T>
struct Factorized {
  const Analysis& analysis;
  const T* values;
  const T* factors;
  const std::int32_t* swaps;
  bool transposed;

  const Lists<Coupling>& rows() const { return transposed ? analysis.columns : analysis.rows; }
};

// Solves for `columns` columns. Rows of b where `nonzero` is false count as zero, and fronts that
// only such rows reach are skipped on the way up.
template <class T>
void substitute(const Team& team, const Factorized<T>& matrix, Rows<const T> b, const bool* nonzero,
                Rows<T> x, Index columns);

}  // namespace jaxinv
