// The symbolic phase: all that the multifrontal method can know before it sees any values.
//
// A front is the dense matrix [[P, B], [C, S]] over its pivot nodes and its boundary nodes. Its
// factors are the LU of P, then W = P⁻¹ B, and then C unless the matrix is symmetric. It hands the
// update matrix S − C W to its parent.
#pragma once

#include <limits>
#include <memory>

#include "lists.h"
#include "pattern.h"

namespace jaxinv {

struct Front {
  Index first;  // the step of elimination at which its pivots start
  Index pivots, boundary;
  Index parent;       // or -1
  Index number;       // its place among the fronts if none is delayed
  Index first_front;  // of its subtree, which ends with this front
  Index factor_start;
  double subtree_work;
};

// An entry of a row of the matrix.
struct Coupling {
  std::int32_t column, value;
};

// In scalars, multiplications and fronts.
struct Cost {
  double factors = 0, workspace = 0, work = 0, fronts = 0;
};

struct Analysis {
  Index size = 0, value_count = 0;
  bool symmetric = false;
  Cost cost;
  std::vector<Front> fronts;                          // in postorder
  std::vector<std::int32_t> row_order, column_order;  // by step of elimination
  Lists<std::int32_t> children;
  Lists<std::int32_t> boundaries;  // each front's, as ascending steps
  Lists<std::int32_t> in_parent;   // the places of those in the parent's front
  Lists<Entry> entries;            // that each front takes in, by their places in it
  Lists<Coupling> rows, columns;   // the matrix and its transpose, for residuals

  bool is_complete() const { return !row_order.empty(); }
  Index bytes() const;
};

// The analysis of a pattern that `Pattern::decode` reads, with the `delayed` fronts merged into
// their parents. The latest ones are kept, and are found again by their whole description. Beyond
// `most_scalars` of memory it is not complete, and tells only the cost.
std::shared_ptr<const Analysis> analyze(
    Span<const std::int32_t> words, Span<const bool> delayed = {},
    double most_scalars = std::numeric_limits<double>::infinity());

}  // namespace jaxinv
