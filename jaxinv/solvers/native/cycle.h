// The V-cycle of multigrid.py, in single precision.
#pragma once

#include "fields.h"

namespace jaxinv {

// The hierarchy as the cycle reads it. All columns share one.
struct Levels {
  Levels(const Team& team, const Hierarchy<const float>& hierarchy);

  const Hierarchy<const float>& hierarchy;
  std::vector<PaddedStencil<float>> matrices;
};

// The vectors of one column's cycle.
class Cycle {
 public:
  Cycle(const Team& team, const Levels& levels);

  float* input() const { return vectors_[0].b.data(); }
  const float* output() const { return vectors_[0].x.data(); }

  // Returns the inner product of the input and the output.
  double run() const { return descend(0); }

 private:
  struct Vectors {
    Field<float> b, x, spare;
  };

  double descend(std::size_t depth) const;
  double solve_coarsest() const;

  const Team& team_;
  const Levels& levels_;
  std::vector<Vectors> vectors_;
};

}  // namespace jaxinv
