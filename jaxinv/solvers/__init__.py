"""The differentiable solve, and the direct and iterative solvers behind it."""
