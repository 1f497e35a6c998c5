// Where a matrix has entries, and in which order to eliminate its unknowns.
#pragma once

#include <vector>

#include "types.h"

namespace jaxinv {

struct Entry {
  std::int32_t row, column;
  std::int32_t value;  // its place in the array of values
};

struct Pattern {
  Index size = 0;
  Index value_count = 0;
  bool symmetric = false;
  std::vector<Entry> entries;  // Repeated ones add up.
  // Step k eliminates this row and this column, apart from pivoting.
  std::vector<std::int32_t> row_order, column_order;

  // From either of these, or throws std::invalid_argument:
  //   [0, a StencilLayout...], whose values are each offset's coefficients in turn;
  //   [1, symmetric, size, rows..., columns..., row order..., column order...].
  static Pattern decode(Span<const std::int32_t> words);
};

}  // namespace jaxinv
