"""The table of a screening: one row for each defect, from the summary of its fit."""

import csv
import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hmcjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FITTED, FAILED, WAITING = "fitted", "failed", "waiting"


def band_edges(bands_khz: Sequence[float]) -> list[float]:
    """The edges of the bands of coupling, checked."""
    try:
        edges = [float(edge) for edge in bands_khz]
    except (TypeError, ValueError):
        edges = []
    if len(edges) < 2 or not (edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise InputError(
            f"bands_khz is {bands_khz!r}, but must be at least two rising edges, from 0 up, such "
            "as 25, 50, 100, inf."
        )
    return edges


def _band_names(edges: Sequence[float]) -> list[str]:
    return [
        f"spins_from_{low:g}_khz" if high == math.inf else f"spins_{low:g}_to_{high:g}_khz"
        for low, high in zip(edges, edges[1:], strict=False)
    ]


def fitted_row(summary: dict[str, Any], edges: Sequence[float]) -> dict[str, Any]:
    """Only spins that the fit has placed count. By k, a trace of pure noise would rank first."""
    from hmcjax.analysis.spin_table import LIKELY

    likely = [spin for spin in summary["spins"] if spin["probability"] >= LIKELY]
    sizes = [math.hypot(spin["a_par_khz"], spin["a_perp_khz"]) for spin in likely]
    counts = np.diff(np.searchsorted(np.sort(sizes), edges)).tolist()
    return {
        "status": FITTED,
        "spins": sum(counts),
        **dict(zip(_band_names(edges), counts, strict=True)),
        "rms_residual": max(trace["rms_residual"] or 0.0 for trace in summary["traces"]),
        "warnings": " ".join(summary["warnings"]),
        "notes": " ".join(summary["notes"]),
    }


def rank(rows: Sequence[dict[str, Any]], edges: Sequence[float]) -> "pd.DataFrame":
    """The most spins first. Ties go to the stronger bands, and then to the earlier trace."""
    import pandas as pd

    bands, texts = _band_names(edges), ["warnings", "notes", "error", "folder"]
    columns = ["defect", "status", "spins", *bands, "rms_residual", *texts]
    table = pd.DataFrame(list(rows), columns=columns, dtype=object)
    table[texts] = table[texts].where(table[texts].notna(), "")
    table = table.astype({**dict.fromkeys(["spins", *bands], "Int64"), "rms_residual": float})
    table = table.sort_values(["spins", *bands[::-1]], ascending=False, kind="stable")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank"))


def as_csv(table: "pd.DataFrame") -> bytes:
    """The content of ranking.csv, in which no text can act as a formula."""
    from hmcjax.store.export import as_spreadsheet_text

    def cell(value: Any) -> str:
        return as_spreadsheet_text(value) if isinstance(value, str) else f"{value:.6g}"

    cells, text = table.reset_index().astype(object), io.StringIO()
    rows = cells.where(cells.notna(), "").itertuples(index=False)
    csv.writer(text).writerows([cells.columns, *(map(cell, row) for row in rows)])
    return text.getvalue().encode(errors="backslashreplace")
