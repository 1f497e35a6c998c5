// The last resort for a column that iterative refinement leaves unsolved.
#pragma once

#include "convergence.h"
#include "substitute.h"

namespace jaxinv {

// The sum of the magnitudes in each row. An empty row gets the largest sum.
template <class T>
std::vector<Real<T>> row_norms(const Team& team, const Factorized<T>& matrix);

// Improves the first column of x by a Krylov method that the factors precondition, until it is
// solved or its backward error is at rounding level. Then judges it by the matrix's condition.
template <class T>
void finish(const Team& team, const Factorized<T>& matrix, const std::vector<Real<T>>& norms,
            const Equations<T>& equations, const Tolerances& tolerances);

}  // namespace jaxinv
