"""What a device holds and exchanges in a 3-D gradient, read from the compiled program."""

import math
import re

import jax
import numpy as np
import problems

import jaxinv as ji

COLUMNS_EACH, CELLS = 8, 24
COLLECTIVE = r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\("

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 8)
    grid = ji.Grid((CELLS,) * 3, 1 / CELLS)
    for count in (1, 2, 8):
        survey = problems.dc_survey(grid.shape, COLUMNS_EACH * count)
        solver = ji.CG(preconditioner=ji.Multigrid(), on_failure="nan")
        forward = ji.DCResistivity(
            grid, survey.sources, survey.receivers, solver=solver, devices=jax.devices()[:count]
        )
        problem = ji.Problem(forward, survey.data, transform=ji.Log(), compress=False)
        program = jax.jit(problem.misfit_and_gradient).lower(np.zeros(grid.shape)).compile()
        held = program.memory_analysis().temp_size_in_bytes / 8 / math.prod(grid.node_shape)
        print(f"{count} devices with {COLUMNS_EACH} columns: each holds {held:.0f} values a node")
        for arrays, operation in re.findall(COLLECTIVE, program.as_text()):
            print(f"  {operation}:", *re.findall(r"\[[\d,]*\]", arrays))
