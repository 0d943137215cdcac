"""The page of a screening: a sortable ranking, with a small picture of each defect's fit."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from hmcjax.analysis.prediction import fitted_signals
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.sweep_axis import sweep_axis
from hmcjax.report.templating import asset, render
from hmcjax.report.wording import cell, counted, plain_name
from hmcjax.version import __version__

_WIDTH, _HEIGHT = 240, 48
_TEXTS = ("defect", "status", "warnings", "notes", "error", "folder")


def _extremes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The lowest and highest point of each column of pixels, so that narrow dips survive."""
    order = np.lexsort((y, np.round(x)))
    last = np.flatnonzero(np.diff(np.round(x[order]), append=np.inf))
    ends = np.union1d(order[last], order[np.append(0, last[:-1] + 1)])
    return ends[np.argsort(x[ends], kind="stable")]


def thumbnail(record: FitRecord) -> str:
    """A small picture of a fit's longest trace: the data in grey, the posterior mean in blue.

    Args:
        record: The fit.

    Returns:
        An `<svg>` element of a few kilobytes, which holds no name from the input.
    """
    index = int(np.argmax([len(trace) for trace in record.traces]))
    trace, mean = record.traces[index], fitted_signals(record)[index].mean
    axis = sweep_axis(trace)
    x = 2 + (_WIDTH - 4) * (axis.values - axis.values.min()) / (np.ptp(axis.values) or 1)
    both = np.stack([trace.signal, np.where(np.isfinite(mean), mean, trace.signal)])
    data, model = 2 + (_HEIGHT - 4) * (both.max() - both) / (np.ptp(both) or 1)
    dots = "".join(f"M{x[i]:.0f} {data[i]:.0f}h0" for i in _extremes(x, data))
    curve = max(axis.curves, key=len)
    line = " ".join(f"{x[i]:.1f} {model[i]:.0f}" for i in curve[_extremes(x[curve], model[curve])])
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}" fill="none" role="img" '
        f'aria-label="The data and the fit against {axis.label}">'
        f'<path d="{dots}" stroke="#888" stroke-width="2" stroke-linecap="round"/>'
        f'<path d="M{line}" stroke="#0072b2" stroke-linejoin="round"/></svg>'
    )


def _heading(column: str) -> str:
    if band := re.fullmatch(r"spins_(.+)_to_(.+)_khz", column):
        return f"{band[1]}–{band[2]} kHz"
    if band := re.fullmatch(r"spins_from_(.+)_khz", column):
        return f"≥ {band[1]} kHz"
    return plain_name(column)


def _row(row: dict[str, Any], numbers: list[str]) -> dict[str, Any]:
    texts = {name: "" if pd.isna(row.get(name)) else str(row[name]) for name in _TEXTS}
    values = [None if pd.isna(row[name]) else row[name] for name in numbers]
    return {**texts, "numbers": [("" if v is None else v, cell(v, 3)) for v in values]}


def screen_page(
    ranking: pd.DataFrame, thumbnails: Mapping[str, str], reports: Mapping[str, str]
) -> str:
    """The ranking of a screening as one HTML page, which works offline.

    Args:
        ranking: The table that `screen` returns, indexed by rank.
        thumbnails: For each defect's name, what `thumbnail` gave. Defects may be missing.
        reports: For each defect's name, the path of its report, relative to the page and with
            forward slashes. Defects may be missing.

    Returns:
        The page. A click on a column's heading sorts by that column.
    """
    numbers = [str(name) for name in ranking.columns if name not in _TEXTS]
    rows = [_row(row, numbers) for row in ranking.to_dict("records")]
    for rank, row in zip(ranking.index, rows, strict=True):
        name = row["defect"]
        link = quote(reports.get(name, ""), errors="replace").lstrip("/")
        row.update(rank=rank, picture=thumbnails.get(name, ""), link=link)
    statuses = pd.Series([row["status"] for row in rows]).value_counts(sort=False)
    tally = [f"{count:,} {status}" for status, count in statuses.items()]
    if warned := sum(bool(row["warnings"]) for row in rows):
        tally.append(f"{warned:,} with a warning")
    return render(
        "screen.html",
        (asset("sort.js"),),
        title=f"Screening of {counted(len(rows), 'defect')}",
        tally=", ".join(tally),
        headings=[_heading(name) for name in numbers],
        rows=rows,
        version=__version__,
    )
