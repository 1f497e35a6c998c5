// The numeric phase of the multifrontal method.
#pragma once

#include "analysis.h"
#include "team.h"

namespace jaxinv {

// Fills `factors`, laid out as analysis.h describes, and one row exchange for each unknown.
// `shifts`, unless it is null, is added to each row's pivot.
// Returns the sum of the squares in each front's W.
template <class T>
std::vector<Real<T>> factorize(const Team& team, const Analysis& analysis, const T* values,
                               T* factors, std::int32_t* swaps, const Real<T>* shifts = nullptr);

}  // namespace jaxinv
