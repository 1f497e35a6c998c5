#include "pattern.h"

#include "grid_order.h"

namespace jaxinv {
namespace {

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

Pattern stencil_pattern(const StencilLayout& layout) {
  Pattern pattern;
  pattern.size = layout.grid.size();
  pattern.value_count = pattern.size * layout.offsets.size();
  pattern.symmetric = layout.symmetric;
  const Index most_entries = pattern.value_count * (layout.symmetric ? 2 : 1);
  require(most_entries <= INT32_MAX, "A matrix has more than 2^31 entries.");
  pattern.entries.reserve(most_entries);
  Index first_value = 0;
  for (const Offset& offset : layout.offsets) {
    layout.grid.for_coupled(offset, [&](Index begin, Index end) {
      for (Index node = begin; node < end; ++node) {
        const std::int32_t row = node, column = node + layout.grid.flat(offset);
        const std::int32_t value = first_value + node;
        pattern.entries.push_back({row, column, value});
        if (layout.is_mirrored(offset)) pattern.entries.push_back({column, row, value});
      }
    });
    first_value += pattern.size;
  }
  pattern.row_order = pattern.column_order = dissect_grid(layout);
  return pattern;
}

std::vector<std::int32_t> checked_order(const std::int32_t* order, Index size) {
  std::vector<bool> seen(size);
  for (Index k = 0; k < size; ++k) {
    require(0 <= order[k] && order[k] < size && !seen[order[k]], "An order is no permutation.");
    seen[order[k]] = true;
  }
  return {order, order + size};
}

Pattern listed_pattern(Span<const std::int32_t> words) {
  Pattern pattern;
  const Index size = pattern.size = words.size > 2 ? words[1] : 0;
  const Index count = pattern.value_count = (words.size - 2) / 2 - size;
  require(size > 0 && count >= 0 && words.size % 2 == 0, "A sparsity pattern is malformed.");
  require(count <= INT32_MAX, "A matrix has more than 2^31 entries.");
  pattern.symmetric = words[0] != 0;
  const std::int32_t *rows = words.data + 2, *columns = rows + count, *orders = columns + count;
  pattern.entries.reserve(count);
  for (std::int32_t k = 0; k < count; ++k) {
    require(0 <= rows[k] && rows[k] < size && 0 <= columns[k] && columns[k] < size,
            "An index of a sparse matrix is out of range.");
    pattern.entries.push_back({rows[k], columns[k], k});
  }
  pattern.row_order = checked_order(orders, size);
  pattern.column_order = checked_order(orders + size, size);
  require(!pattern.symmetric || pattern.row_order == pattern.column_order,
          "A symmetric matrix needs one order for its rows and columns.");
  return pattern;
}

}  // namespace

Pattern Pattern::decode(Span<const std::int32_t> words) {
  require(words.size > 0, "A sparsity pattern is empty.");
  const Span<const std::int32_t> rest{words.data + 1, words.size - 1};
  return words[0] == 0 ? stencil_pattern(StencilLayout::decode(rest)) : listed_pattern(rest);
}

}  // namespace jaxinv
