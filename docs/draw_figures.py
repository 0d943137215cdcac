"""Redraw the figures of the tutorial and the README: `python docs/draw_figures.py [RUN]`.

RUN is the tutorial's saved run. Without it, the tutorial's trace is fitted first.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import hmcjax
from hmcjax import plots

DOCS = Path(__file__).resolve().parent


def main() -> None:
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    example: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], example)
        trace = hmcjax.read_trace("nv7.mat", pulses=32, field_gauss=403)
    posterior = hmcjax.load(sys.argv[1]) if sys.argv[1:] else hmcjax.recover(trace)

    result = plt.figure(figsize=(12, 4.2), layout="constrained")
    axes = result.subplot_mosaic("fc;rc", height_ratios=[3, 1], width_ratios=[3, 2])
    axes["r"].sharex(axes["f"])
    plots.fit(posterior, tau_range_us=(2, 7), ax=(axes["f"], axes["r"]))
    plots.couplings(posterior, reference=example["bath"], ax=axes["c"])
    figures = {"result": result, "detectability": plots.detectability(posterior).figure}
    for name, figure in figures.items():
        figure.savefig(DOCS / "figures" / f"tutorial-{name}.png", dpi=110)


if __name__ == "__main__":
    main()
