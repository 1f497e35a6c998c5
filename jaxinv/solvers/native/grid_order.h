// Geometric nested dissection.
#pragma once

#include "grid.h"

namespace jaxinv {

// The grid's nodes in an order of elimination that makes little fill.
//
// A plane separates the nodes on its two sides if no offset of the stencil crosses it. With 5 or 7
// points that holds for diagonal planes too, which hold fewer nodes than those along the axes.
std::vector<std::int32_t> dissect_grid(const StencilLayout& layout);

}  // namespace jaxinv
