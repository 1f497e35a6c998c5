"""The progress bar of a run."""

import math
import sys

from tqdm import tqdm

from jaxinv.run.plan import Plan, Snapshot
from jaxinv.status import Record


def new_bar(shown: bool | None) -> tqdm:
    """A bar from 0 to 1 in plain text, which needs no widgets and stays in a saved notebook."""
    # Scripts import IPython too, but only a notebook's shell has a kernel.
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    if shown is None:
        shown = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=1,
        miniters=0,  # Redraw by the clock, also when the bar has not grown.
        desc="compiling",
        bar_format="{percentage:3.0f}%|{bar:12}| {desc} [{elapsed}]",
        file=sys.stdout if in_notebook else sys.stderr,  # Jupyter paints stderr as a warning.
        disable=not shown,
    )


class ProgressBar:
    """Fills with whichever is nearest its end: the fall of χ², the steps or the solves."""

    def __init__(
        self, plan: Plan, shown: bool | None, max_steps: int, max_solves: int | None
    ) -> None:
        self.stages, self.target = len(plan.stages), plan.target
        self.max_steps, self.max_solves = max(max_steps, 1), max_solves or math.inf
        self.first: Record | None = None  # of the stage, with a chi²
        self.bar = new_bar(shown if plan.leads else False)

    def show(self, snapshot: Snapshot) -> None:
        record = snapshot.history[-1]
        if not (self.first and self.first.stage == record.stage and self.first.chi2 > 0):
            self.first = record
        of_stage = snapshot.stage_steps / self.max_steps
        if 0 < self.target < self.first.chi2 < math.inf and 0 < record.chi2 < math.inf:
            fall = math.log(self.first.chi2 / record.chi2)
            of_stage = max(of_stage, min(fall / math.log(self.first.chi2 / self.target), 1))
        done = max((record.stage + of_stage) / self.stages, record.solves / self.max_solves)

        stage = f"stage {record.stage + 1}/{self.stages}, " if self.stages > 1 else ""
        sample = "" if record.sample_size is None else f"{record.sample_size} columns, "
        text = f"{stage}{sample}{record}"
        self.bar.set_description_str(text, refresh=False)
        self.bar.update(max(min(done, 1) - self.bar.n, 0))

    def close(self) -> None:
        self.bar.close()
