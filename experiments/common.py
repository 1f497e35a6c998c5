"""The command line and the output that all experiments share."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib
from matplotlib.figure import Figure


def run(experiment: Callable[[bool], tuple[Any, Figure]], script: str) -> None:
    """Call `experiment(quick)`, and write its figures and picture under the script's name."""
    parser = argparse.ArgumentParser(description=experiment.__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny version, to see that it runs")
    parser.add_argument("--out", type=Path, default="results/experiments")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("agg")

    figures, picture = experiment(options.quick)
    path = options.out / Path(script).name
    path.with_suffix(".json").write_text(json.dumps(figures, indent=2) + "\n")
    picture.savefig(path.with_suffix(".png"), dpi=90)
    print(f"Wrote {path.with_suffix('')}.json and .png")
