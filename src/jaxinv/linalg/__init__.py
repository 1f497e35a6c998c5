"""The differentiable linear solve and the solvers behind it."""
