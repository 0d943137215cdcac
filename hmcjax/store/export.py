"""A result as spins.csv and summary.json, for other programs."""

import csv
import io
import json
import math
from typing import Any

import numpy as np
import pandas as pd

from hmcjax.analysis.aliases import aliases
from hmcjax.analysis.assumptions import assumptions, loses_sign
from hmcjax.analysis.convergence import diagnose, sampling_warnings
from hmcjax.analysis.misfit import misfits
from hmcjax.analysis.neighbours import neighbours
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.spin_table import k_probabilities, spin_rows, tabulate
from hmcjax.analysis.verdict import remarks, warning_texts
from hmcjax.report.wording import cautions, headline, k_summary
from hmcjax.version import __version__

SUMMARY_VERSION = 2  # holds every key of version 1, with the same meaning


def as_spreadsheet_text(text: str) -> str:
    """`text`, marked so that a spreadsheet does not run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def spins_csv(posterior: FitRecord) -> str:
    """The text of spins.csv: the table of `spins()`."""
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
    missing = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if missing else value


def _trace(posterior: FitRecord, index: int) -> dict[str, Any]:
    trace, quality = posterior.traces[index], misfits(posterior)[index]._asdict()
    quality["explained"] = not quality.pop("signs")
    assumed = assumptions(posterior, index)
    return {"name": trace.name, "points": len(trace), **quality, "assumed": assumed}


def summary_json(posterior: FitRecord) -> str:
    """The text of summary.json: the answer, the verdict, what was assumed and the diagnostics."""
    run, (chains, length) = posterior.statistics, posterior.draws["k"].shape
    spins = spin_rows(posterior).drop(columns=["sites", "positions_ang"])
    spins = spins.assign(**{k: spins.index.isin(v) for k, v in cautions(posterior).items()})
    spins["effective_draws"] = tabulate(posterior).effective_draws[spins.index - 1]
    summary = {
        "format_version": SUMMARY_VERSION,
        "hmcjax_version": __version__,
        "answer": headline(posterior),
        "warnings": warning_texts(posterior),
        "notes": remarks(posterior),
        "k": {**k_summary(posterior), "probabilities": k_probabilities(posterior).tolist()},
        "spins": spins.reset_index().to_dict("records"),
        "a_par_has_sign": not loses_sign(posterior),
        "aliases": aliases(posterior).to_dict("records"),
        "neighbours": neighbours(posterior).to_dict("records"),
        "traces": [_trace(posterior, index) for index in range(len(posterior.traces))],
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
            "converged": not sampling_warnings(posterior),
        },
        "sites": posterior.sites.name,
        "seed": posterior.seed,
        "settings": posterior.settings,
        "extras": posterior.extras,
    }
    return json.dumps(_strict(summary), indent=2, allow_nan=False, default=str) + "\n"
