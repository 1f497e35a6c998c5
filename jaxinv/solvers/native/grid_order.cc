#include "grid_order.h"

#include <limits>

namespace jaxinv {
namespace {

using Node = std::array<std::int32_t, 3>;

template <class Point>
Index dot(const Offset& normal, const Point& point) {
  return normal[0] * point[0] + normal[1] * point[1] + normal[2] * point[2];
}

std::vector<Offset> separating_normals(const StencilLayout& layout) {
  std::vector<Offset> normals;
  for (Index code = 14; code < 27; ++code) {  // one of each opposite pair in {-1, 0, 1}³
    const Offset normal{code / 9 - 1, code / 3 % 3 - 1, code % 3 - 1};
    bool separates = true;
    for (int axis = 0; axis < 3; ++axis) separates &= !normal[axis] || layout.grid.shape[axis] > 1;
    for (const Offset& offset : layout.offsets) separates &= std::abs(dot(normal, offset)) <= 1;
    if (separates) normals.push_back(normal);
  }
  return normals;
}

struct Plane {
  Offset normal{};
  Index level = 0;
  double cost = std::numeric_limits<double>::infinity();
};

class Dissection {
 public:
  explicit Dissection(const StencilLayout& layout) : normals_(separating_normals(layout)) {}

  // Orders the nodes as one side, the other side, and then their separator.
  void order(Node* begin, Node* end) {
    if (end - begin < 6) return;
    Plane best;
    for (const Offset& normal : normals_) improve(best, normal, {begin, end - begin});
    if (std::isinf(best.cost)) return;
    const auto side = [&](const Node& node) { return dot(best.normal, node) - best.level; };
    Node* second = std::stable_partition(begin, end, [&](const Node& n) { return side(n) < 0; });
    Node* separator =
        std::stable_partition(second, end, [&](const Node& n) { return side(n) > 0; });
    order(begin, second);
    order(second, separator);
  }

 private:
  // Takes the plane with this normal that has the fewest nodes for the pairs that it separates.
  void improve(Plane& best, const Offset& normal, Span<Node> nodes) {
    Index lowest = dot(normal, nodes[0]), highest = lowest;
    for (const Node& node : nodes) {
      lowest = std::min(lowest, dot(normal, node));
      highest = std::max(highest, dot(normal, node));
    }
    counts_.assign(highest - lowest + 1, 0);
    for (const Node& node : nodes) ++counts_[dot(normal, node) - lowest];
    Index below = counts_[0];
    for (Index level = lowest + 1; level < highest; ++level) {
      const Index on = counts_[level - lowest], above = nodes.size - below - on;
      const double cost = on / (1.0 * below * above);
      if (cost < best.cost) best = {normal, level, cost};
      below += on;
    }
  }

  std::vector<Offset> normals_;
  std::vector<std::int32_t> counts_;
};

}  // namespace

std::vector<std::int32_t> dissect_grid(const StencilLayout& layout) {
  const Grid& grid = layout.grid;
  std::vector<Node> nodes;
  nodes.reserve(grid.size());
  for (std::int32_t i = 0; i < grid.shape[0]; ++i) {
    for (std::int32_t j = 0; j < grid.shape[1]; ++j) {
      for (std::int32_t k = 0; k < grid.shape[2]; ++k) nodes.push_back({i, j, k});
    }
  }
  Dissection(layout).order(nodes.data(), nodes.data() + nodes.size());
  std::vector<std::int32_t> order;
  order.reserve(nodes.size());
  for (const Node& node : nodes) order.push_back(grid.flat({node[0], node[1], node[2]}));
  return order;
}

}  // namespace jaxinv
