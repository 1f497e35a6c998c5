// Pivoting between fronts.
//
// A front's pivot block can be singular although the matrix is not, as when a subdomain resonates.
// Then its pivots are delayed: the front is merged into its parent, which has more rows to choose
// from. This is rare, so the factorization simply starts again.
#pragma once

#include "analysis.h"
#include "team.h"

namespace jaxinv {

// Factorizes, and delays fronts for as long as that is needed and `factors` has room. Marks them in
// `delayed`, which has a place for each front of `analyze(pattern)`. If that is not enough, the
// diagonal is shifted, and each solve makes up for the shift.
template <class T>
void factorize_stably(const Team& team, Span<const std::int32_t> pattern, const T* values,
                      Span<T> factors, std::int32_t* swaps, Span<bool> delayed);

}  // namespace jaxinv
