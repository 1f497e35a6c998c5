// Grouping the columns of an ordered graph into fronts, in time nearly linear in its edges.
#pragma once

#include "lists.h"

namespace jaxinv {

using Graph = Lists<std::int32_t>;  // each node's neighbours

struct Supernode {
  std::int32_t pivots;    // how many nodes it eliminates
  std::int32_t boundary;  // how many later nodes those are coupled to by then
  std::int32_t parent;    // or -1
  std::int32_t number;    // its place in the list if none is delayed
};

struct Supernodes {
  std::vector<std::int32_t> order;  // of the nodes, with each supernode's together
  std::vector<Supernode> list;      // in postorder
};

// For a graph whose nodes are numbered in their order of elimination. The supernodes whose numbers
// are `delayed`, which must ascend, are merged into their parents.
Supernodes find_supernodes(const Graph& graph, const std::vector<std::int32_t>& delayed);

}  // namespace jaxinv
