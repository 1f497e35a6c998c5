// Visiting the tree of fronts in parallel. A thread takes a small subtree whole, so that what its
// fronts hand on stays in that thread's cache.
#pragma once

#include "analysis.h"
#include "team.h"

namespace jaxinv {

// Calls `visit(front)` after it has returned for all of the front's children.
void visit_upward(const Team& team, const Analysis& analysis, Task visit);

// Calls `visit(front)` after it has returned for the front's parent.
void visit_downward(const Team& team, const Analysis& analysis, Task visit);

}  // namespace jaxinv
