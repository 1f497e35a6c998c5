#include "supernodes.h"

#include <algorithm>
#include <utility>

namespace jaxinv {
namespace {

using Nodes = std::vector<std::int32_t>;

// A front may store so many zeros, or this share of its entries, to spare the cost of another.
constexpr double kFreeZeros = 100, kZeroShare = 0.1;

// Liu's algorithm, with path compression. A root's parent is the number of nodes.
Nodes elimination_tree(const Graph& graph) {
  const std::int32_t size = graph.size();
  Nodes parents(size, size), ancestors(size, size);
  for (std::int32_t node = 0; node < size; ++node) {
    for (std::int32_t earlier : graph[node]) {
      while (earlier < node) {
        const std::int32_t next = std::exchange(ancestors[earlier], node);
        if (next == size) parents[earlier] = node;
        earlier = next;
      }
    }
  }
  return parents;
}

Nodes postorder(const Nodes& parents) {
  const Index size = parents.size();
  Nodes subtree(size + 1, 1), ends(size + 1, size), order(size);
  for (Index node = 0; node < size; ++node) subtree[parents[node]] += subtree[node];
  for (Index node = size - 1; node >= 0; --node) {
    ends[node] = ends[parents[node]] - 1;
    order[ends[node]] = node;
    ends[parents[node]] -= subtree[node];
  }
  return order;
}

// The entries below the diagonal in each column of the factor (Gilbert, Ng and Peyton 1994).
//
// A row's entries are the tree's paths from its earlier neighbours up to it. So each neighbour adds
// one, each meeting of two paths takes one away, and sums over subtrees give the counts.
Nodes column_counts(const Graph& graph, const Nodes& parents, const Nodes& order) {
  const Index size = graph.size();
  Nodes counts(size + 1), previous(size), sets(size + 1);
  std::iota(previous.begin(), previous.end(), 0);
  std::iota(sets.begin(), sets.end(), 0);
  for (const std::int32_t node : order) {
    for (const std::int32_t later : graph[node]) {
      if (later <= node) continue;
      std::int32_t meeting = std::exchange(previous[later], node);
      while (sets[meeting] != meeting) meeting = sets[meeting] = sets[sets[meeting]];
      ++counts[node];
      --counts[meeting];
    }
    sets[node] = parents[node];
    counts[parents[node]] += counts[node];
  }
  return counts;
}

// Relaxed amalgamation: for each node, itself if it ends a front, or else a later node of that.
Nodes amalgamate(const Nodes& parents, const Nodes& counts) {
  const Index size = parents.size();
  Lists<std::int32_t> children(size + 1, [&](auto add) {
    for (Index node = 0; node < size; ++node) add(parents[node], node);
  });
  Nodes pivots(size, 1), lasts(size);
  std::vector<double> zeros(size);
  for (Index node = 0; node < size; ++node) {
    lasts[node] = node;
    const Span<std::int32_t> candidates = children[node];
    std::sort(candidates.begin(), candidates.end(), [&](std::int32_t a, std::int32_t b) {
      return std::pair(counts[a], a) > std::pair(counts[b], b);
    });
    for (const std::int32_t child : candidates) {
      const double added = 1.0 * pivots[child] * (pivots[node] + counts[node] - counts[child]);
      const double all = zeros[node] + zeros[child] + added, merged = pivots[node] + pivots[child];
      if (added == 0 || all <= kFreeZeros + kZeroShare * merged * counts[node]) {
        pivots[node] += pivots[child];
        zeros[node] = all;
        lasts[child] = node;
      }
    }
  }
  return lasts;
}

}  // namespace

Supernodes find_supernodes(const Graph& graph, const Nodes& delayed) {
  const Index size = graph.size();
  const Nodes parents = elimination_tree(graph), order = postorder(parents);
  const Nodes counts = column_counts(graph, parents, order);
  Nodes lasts = amalgamate(parents, counts), numbers(size);
  std::int32_t number = 0;
  for (const std::int32_t node : order) {
    if (lasts[node] != node) continue;
    numbers[node] = number++;
    if (parents[node] < size && std::binary_search(delayed.begin(), delayed.end(), numbers[node])) {
      lasts[node] = parents[node];
    }
  }
  for (Index node = size - 1; node >= 0; --node) lasts[node] = lasts[lasts[node]];
  const Lists<std::int32_t> members(size, [&](auto add) {
    for (const std::int32_t node : order) add(lasts[node], node);
  });

  Supernodes found;
  Nodes places(size);
  for (const std::int32_t node : order) {
    if (lasts[node] != node) continue;
    places[node] = found.list.size();
    found.list.push_back({static_cast<std::int32_t>(members[node].size), counts[node],
                          parents[node], numbers[node]});
    found.order.insert(found.order.end(), members[node].begin(), members[node].end());
  }
  for (Supernode& supernode : found.list) {
    supernode.parent = supernode.parent == size ? -1 : places[lasts[supernode.parent]];
  }
  return found;
}

}  // namespace jaxinv
