#include "analysis.h"

#include <algorithm>
#include <list>
#include <mutex>

#include "supernodes.h"

namespace jaxinv {
namespace {

using Nodes = std::vector<std::int32_t>;

constexpr std::size_t kKeptAnalyses = 32;
constexpr Index kKeptBytes = Index{1} << 30;

Nodes inverse(const Nodes& order) {
  Nodes places(order.size());
  for (std::size_t k = 0; k < order.size(); ++k) places[order[k]] = k;
  return places;
}

Nodes composed(const Nodes& order, const Nodes& steps) {
  Nodes result(order.size());
  for (std::size_t k = 0; k < order.size(); ++k) result[k] = order[steps[k]];
  return result;
}

// The graph of A + Aᵀ, in the pattern's order.
Graph ordered_graph(const Pattern& pattern) {
  const Nodes rows = inverse(pattern.row_order), columns = inverse(pattern.column_order);
  return Graph(pattern.size, [&](auto add) {
    for (const Entry& entry : pattern.entries) {
      const std::int32_t i = rows[entry.row], j = columns[entry.column];
      if (i == j || (pattern.symmetric && i > j)) continue;
      add(i, j);
      add(j, i);
    }
  });
}

void lay_out_fronts(Analysis& analysis, const std::vector<Supernode>& supernodes) {
  const Index count = supernodes.size();
  analysis.children = Lists<std::int32_t>(count, [&](auto add) {
    for (Index f = 0; f < count; ++f) {
      if (supernodes[f].parent >= 0) add(supernodes[f].parent, f);
    }
  });
  Cost& cost = analysis.cost;
  cost.fronts = count;
  Index first = 0;
  double waiting = 0;  // update matrices that no parent has taken yet
  for (Index f = 0; f < count; ++f) {
    const auto [pivots, boundary, parent, number] = supernodes[f];
    const double p = pivots, r = boundary, sides = analysis.symmetric ? 1 : 2;
    const double work = p * p * p / 3 + p * p * r + sides * p * r * r / 2;
    Front front{first, pivots, boundary, parent, number, f, static_cast<Index>(cost.factors), work};
    cost.workspace = std::max(cost.workspace, waiting + (p + r) * (p + r));
    for (const std::int32_t c : analysis.children[f]) {
      const Front& child = analysis.fronts[c];
      front.first_front = std::min(front.first_front, child.first_front);
      front.subtree_work += child.subtree_work;
      waiting -= 1.0 * child.boundary * child.boundary;
    }
    waiting += r * r;
    first += pivots;
    cost.factors += p * p + sides * p * r;
    cost.work += work;
    analysis.fronts.push_back(front);
  }
}

// Gives each front its entries, with rows and columns as steps of elimination.
void distribute_entries(Analysis& analysis, const Pattern& pattern) {
  const Nodes rows = inverse(analysis.row_order), columns = inverse(analysis.column_order);
  Nodes owners;
  for (std::size_t f = 0; f < analysis.fronts.size(); ++f) {
    owners.insert(owners.end(), analysis.fronts[f].pivots, f);
  }
  analysis.entries = Lists<Entry>(analysis.fronts.size(), [&](auto add) {
    for (const Entry& entry : pattern.entries) {
      const std::int32_t i = rows[entry.row], j = columns[entry.column];
      if (!pattern.symmetric || i <= j) add(owners[std::min(i, j)], Entry{i, j, entry.value});
    }
  });
}

// Finds each front's boundary, and turns steps of elimination into places in the front.
void find_boundaries(Analysis& analysis) {
  Nodes boundary, seen_by(analysis.size, -1), places(analysis.size);
  for (Index f = 0; f < static_cast<Index>(analysis.fronts.size()); ++f) {
    Front& front = analysis.fronts[f];
    const auto include = [&](std::int32_t step) {
      if (step < front.first + front.pivots || seen_by[step] == f) return;
      seen_by[step] = f;
      boundary.push_back(step);
    };
    boundary.clear();
    for (const Entry& entry : analysis.entries[f]) include(std::max(entry.row, entry.column));
    for (const std::int32_t child : analysis.children[f]) {
      for (const std::int32_t step : analysis.boundaries[child]) include(step);
    }
    if (static_cast<Index>(boundary.size()) != front.boundary) {
      throw std::logic_error("The column counts disagree with a front's boundary.");
    }
    std::sort(boundary.begin(), boundary.end());
    analysis.boundaries.append(boundary);
    analysis.in_parent.append(boundary);

    for (Index k = 0; k < front.pivots; ++k) places[front.first + k] = k;
    for (Index k = 0; k < front.boundary; ++k) places[boundary[k]] = front.pivots + k;
    for (Entry& entry : analysis.entries[f]) {
      entry = {places[entry.row], places[entry.column], entry.value};
    }
    for (const std::int32_t child : analysis.children[f]) {
      for (std::int32_t& step : analysis.in_parent[child]) step = places[step];
    }
  }
}

Analysis analyze_anew(const Pattern& pattern, const Nodes& delayed, double most_scalars) {
  Analysis analysis;
  analysis.size = pattern.size;
  analysis.value_count = pattern.value_count;
  analysis.symmetric = pattern.symmetric;
  const Supernodes supernodes = find_supernodes(ordered_graph(pattern), delayed);
  lay_out_fronts(analysis, supernodes.list);
  if (analysis.cost.factors + analysis.cost.workspace > most_scalars) return analysis;

  analysis.row_order = composed(pattern.row_order, supernodes.order);
  analysis.column_order = composed(pattern.column_order, supernodes.order);
  distribute_entries(analysis, pattern);
  find_boundaries(analysis);
  analysis.rows = Lists<Coupling>(pattern.size, [&](auto add) {
    for (const Entry& entry : pattern.entries) add(entry.row, Coupling{entry.column, entry.value});
  });
  analysis.columns = Lists<Coupling>(pattern.size, [&](auto add) {
    for (const Entry& entry : pattern.entries) add(entry.column, Coupling{entry.row, entry.value});
  });
  return analysis;
}

}  // namespace

Index Analysis::bytes() const {
  return fronts.size() * sizeof(Front) + 2 * size * sizeof(std::int32_t) + children.bytes() +
         boundaries.bytes() + in_parent.bytes() + entries.bytes() + rows.bytes() + columns.bytes();
}

std::shared_ptr<const Analysis> analyze(Span<const std::int32_t> words, Span<const bool> delayed,
                                        double most_scalars) {
  struct Kept {
    Nodes words, delayed;
    std::shared_ptr<const Analysis> analysis;
  };
  // Never destroyed, since XLA's threads may outlive the program's static objects.
  static auto& kept = *new std::list<Kept>;  // the latest first
  static auto& mutex = *new std::mutex;
  Nodes numbers;
  for (Index f = 0; f < delayed.size; ++f) {
    if (delayed[f]) numbers.push_back(f);
  }
  const std::lock_guard lock(mutex);
  const auto found = std::find_if(kept.begin(), kept.end(), [&](const Kept& each) {
    return each.delayed == numbers &&
           std::equal(words.begin(), words.end(), each.words.begin(), each.words.end());
  });
  if (found != kept.end()) {
    kept.splice(kept.begin(), kept, found);
    return found->analysis;
  }

  auto analysis =
      std::make_shared<Analysis>(analyze_anew(Pattern::decode(words), numbers, most_scalars));
  if (!analysis->is_complete()) return analysis;
  Index bytes = 0;
  for (const Kept& each : kept) bytes += each.analysis->bytes();
  while (kept.size() >= kKeptAnalyses || (kept.size() > 1 && bytes > kKeptBytes)) {
    bytes -= kept.back().analysis->bytes();
    kept.pop_back();
  }
  kept.push_front({{words.begin(), words.end()}, numbers, analysis});
  return analysis;
}

}  // namespace jaxinv
