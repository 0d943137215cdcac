"""A result as spins.csv and summary.json, for other programs."""

import csv
import io
import json
import math
from typing import Any

import numpy as np

from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.spin_table import k_probabilities, spin_rows
from hmcjax.analysis.verdict import diagnose, fit_quality, remarks, warning_texts
from hmcjax.report.wording import headline, k_summary
from hmcjax.version import __version__


def as_spreadsheet_text(text: str) -> str:
    """`text`, marked so that a spreadsheet does not run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def spins_csv(posterior: FitRecord) -> str:
    rows = spin_rows(posterior).round(5).reset_index()
    rows["isotope"] = [as_spreadsheet_text(name) for name in rows["isotope"]]
    rows["sites"] = [" ".join(map(str, sites)) for sites in rows["sites"]]
    rows["positions_ang"] = [
        " ".join(f"({x:g} {y:g} {z:g})" for x, y, z in places) for places in rows["positions_ang"]
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([rows.columns, *rows.itertuples(index=False)])
    return text.getvalue()


def _strict(value: Any) -> Any:
    """`value` as JSON that any parser takes, which has neither NaN nor infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary_json(posterior: FitRecord, format_version: int) -> str:
    run, (chains, length) = posterior.statistics, posterior.draws["k"].shape
    qualities = zip(posterior.traces, fit_quality(posterior), strict=True)
    spins = spin_rows(posterior).drop(columns=["sites", "positions_ang"])
    summary = {
        "format_version": format_version,
        "hmcjax_version": __version__,
        "answer": headline(posterior),
        "warnings": warning_texts(posterior),
        "notes": remarks(posterior),
        "k": {**k_summary(posterior), "probabilities": k_probabilities(posterior).tolist()},
        "spins": spins.reset_index().to_dict("records"),
        "traces": [{"name": t.name, "points": len(t), **quality} for t, quality in qualities],
        "diagnostics": diagnose(posterior).to_dict("index"),
        "run": {
            "ensembles": chains,
            "draws": length,
            "rungs": len(run.betas),
            "round_trips": run.round_trips,
            "sweeps": run.sweeps,
            "seconds": run.seconds,
            "compile_seconds": run.compile_seconds,
            "stopped": run.stopped,
        },
        "sites": posterior.sites.name,
        "seed": posterior.seed,
        "settings": posterior.settings,
        "extras": posterior.extras,
    }
    return json.dumps(_strict(summary), indent=2, allow_nan=False, default=str) + "\n"
