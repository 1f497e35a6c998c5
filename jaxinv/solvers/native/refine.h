// The direct solve: substitution, the true residual of every column, and iterative refinement.
#pragma once

#include "convergence.h"
#include "substitute.h"

namespace jaxinv {

template <class T>
void solve_direct(const Team& team, const Factorized<T>& matrix, const Equations<T>& equations,
                  const Tolerances& tolerances);

}  // namespace jaxinv
