#include "traversal.h"

#include <atomic>

namespace jaxinv {
namespace {

constexpr int kSubtreesPerThread = 16;

// The small subtrees, and the fronts above them by their depth.
struct Partition {
  std::vector<Index> subtrees;
  std::vector<std::vector<Index>> levels;

  Partition(const Analysis& analysis, int threads) {
    const std::vector<Front>& fronts = analysis.fronts;
    const double most_work = analysis.cost.work / (kSubtreesPerThread * threads);
    std::vector<Index> path;
    for (Index f = fronts.size() - 1; f >= 0; --f) {
      const Front& front = fronts[f];
      if (front.subtree_work <= most_work || front.first_front == f) {
        subtrees.push_back(f);
        f = front.first_front;
        continue;
      }
      while (!path.empty() && path.back() != front.parent) path.pop_back();
      if (levels.size() == path.size()) levels.emplace_back();
      levels[path.size()].push_back(f);
      path.push_back(f);
    }
    // Threads that start far apart write to different pages, and do not both wait for one.
    const std::vector<Index> in_order(subtrees.rbegin(), subtrees.rend());
    const Index count = in_order.size(), share = ceil_div(count, threads);
    subtrees.clear();
    for (Index first = 0; first < share; ++first) {
      for (Index i = first; i < count; i += share) subtrees.push_back(in_order[i]);
    }
  }
};

}  // namespace

void visit_upward(const Team& team, const Analysis& analysis, Task visit) {
  const std::vector<Front>& fronts = analysis.fronts;
  const Partition partition(analysis, team.threads());
  std::vector<std::atomic<std::int32_t>> finished_children(fronts.size());
  team.for_each(partition.subtrees.size(), [&](Index i) {
    const Index root = partition.subtrees[i];
    for (Index f = fronts[root].first_front; f <= root; ++f) visit(f);
    // Whoever finishes a front's last child goes on with the front.
    for (Index f = fronts[root].parent; f >= 0; f = fronts[f].parent) {
      if (++finished_children[f] < analysis.children[f].size) break;
      visit(f);
    }
  });
}

void visit_downward(const Team& team, const Analysis& analysis, Task visit) {
  const Partition partition(analysis, team.threads());
  for (const std::vector<Index>& level : partition.levels) {
    team.for_each(level.size(), [&](Index i) { visit(level[i]); });
  }
  team.for_each(partition.subtrees.size(), [&](Index i) {
    const Index root = partition.subtrees[i];
    for (Index f = root; f >= analysis.fronts[root].first_front; --f) visit(f);
  });
}

}  // namespace jaxinv
