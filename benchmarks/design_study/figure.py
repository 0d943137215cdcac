"""The detection rate against lab time: one panel for each noise, and one line for each arm."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.design_study.cases import ARMS, FIRST, REPETITIONS
from benchmarks.simulations import STRONG_KHZ
from hmcjax.store.atomic import atomic_write

_COLOURS, _MARKERS = ("#E69F00", "#009E73", "#CC79A7", "#0072B2"), "vs^o"


def draw(summary: dict[str, Any], path: Path) -> None:
    noises = summary["noises"]
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.subplots(1, len(noises), sharey=True, squeeze=False)[0]
    for panel, (noise, found) in zip(panels, noises.items(), strict=True):
        panel.axhline(found["first"]["rate"], color="0.5", linestyle=":", label=FIRST)
        for name, colour, marker in zip(ARMS, _COLOURS, _MARKERS, strict=True):
            own = [arms[name] for arms in found["cuts"].values()]
            columns = ([arm[c] or 0 for arm in own] for c in ("added_hours", "rate", "error"))
            panel.errorbar(*columns, marker=marker, color=colour, capsize=2, label=name)
        panel.set(xscale="log", xlabel="added hours")
        panel.set_title(f"noise {noise:g} at {REPETITIONS:,} repetitions")
        panel.grid(color="0.92")
    panels[0].set(ylabel=f"detection rate below {STRONG_KHZ:g} kHz", ylim=(0, 1.03))
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=130)
