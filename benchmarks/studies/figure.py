"""A study's figure: one row for each sampler, and one line for each band of couplings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.studies.cases import SAMPLERS
from hmcjax.store.atomic import atomic_write

PANELS = {
    "detection_rate": "detection rate",
    "false_absence_rate": "false-absence rate",
    "k_discrepancy": "error in the number of spins",
}
_MARKERS = "os^Dv"


def _tick(value: float) -> str:
    return f"{value:.0e}".replace("e-0", "e-") if 0 < value < 0.01 else f"{value:g}"


def _draw_row(axes: Sequence[Axes], results: Sequence[Mapping[str, Any]]) -> None:
    places = range(len(results))
    bands = list(results[0]["bands"])
    colours = colormaps["viridis"](np.linspace(0.9, 0, len(bands)))
    for panel, metric in zip(axes, PANELS, strict=False):
        for band, colour, marker in zip(bands, colours, _MARKERS, strict=True):
            values = np.array([result["bands"][band][metric] for result in results], float)
            panel.plot(places, values, marker=marker, color=colour, label=f"{band} kHz")
    style = {"marker": "o", "color": "0.25", "capsize": 3}
    rms = [result["rms_residual"] for result in results]
    spread = [result["rms_spread_between_ensembles"] for result in results]
    axes[len(PANELS)].errorbar(places, rms, spread, **style)
    if "decay_ratio" in results[0]:
        low, middle, high = np.transpose([result["decay_ratio"] for result in results])
        axes[-1].errorbar(places, middle, [middle - low, high - middle], **style)


def draw(path: Path, axis: str, results: Sequence[Mapping[str, Any]], title: str) -> None:
    """`results` are summaries, each with its `sampler` and its `value` on the axis."""
    samplers = list(dict.fromkeys(result["sampler"] for result in results))
    headings = [*PANELS.values(), "RMS residual"]
    headings += ["fitted λ / true λ, 90% interval"] * ("decay_ratio" in results[0])
    figure = Figure(figsize=(3.25 * len(headings), 1.1 + 2.5 * len(samplers)), layout="constrained")
    grid = figure.subplots(len(samplers), len(headings), sharex=True, sharey="col", squeeze=False)
    for axes, sampler in zip(grid, samplers, strict=True):
        own = sorted((r for r in results if r["sampler"] == sampler), key=lambda r: r["value"])
        _draw_row(axes, own)
        axes[0].set_ylabel(SAMPLERS[sampler], fontweight="bold")
        for panel in axes:
            panel.set_xticks(range(len(own)), [_tick(result["value"]) for result in own])
            panel.grid(color="0.92")
    for top, bottom, heading in zip(grid[0], grid[-1], headings, strict=True):
        top.set_title(heading)
        bottom.set_xlabel(axis)
    for rates in grid[0, :2]:
        rates.set_ylim(-0.04, 1.04)
    for panel in grid[0, len(PANELS) :]:
        panel.set_yscale("log")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    figure.suptitle(title)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)
