"""The numbers behind the report's plots, which the browser draws with Bokeh's JavaScript."""

import base64
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.analysis.assumptions import loses_sign
from hmcjax.analysis.detectability import NOTICED_FROM, chart
from hmcjax.analysis.own_dips import shown_dips, shown_rows
from hmcjax.analysis.prediction import fitted_signals
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.spin_table import CONFIDENT, LIKELY
from hmcjax.analysis.sweep_axis import sweep_axis
from hmcjax.physics.known import ReferenceSpins
from hmcjax.report.templating import asset

_HAZE_DRAWS = 150
_MOST_SWEEPS = 600
_OWN_SCRIPTS = ("charts.js", "trace.js", "spins.js", "sampling.js")
_ENDS = ("", "_low", "_high")


@cache
def scripts() -> tuple[str, ...]:
    """Bokeh's bundles, then the page's own scripts. Importing Bokeh itself would take a second."""
    package = find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The report needs Bokeh: pip install bokeh, or use --no-report.")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    bundles = [(folder / name).read_text("utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js")]
    return (*bundles, *map(asset, _OWN_SCRIPTS))


def _floats(values: ArrayLike) -> dict[str, Any]:
    """An array for `unpack` in charts.js."""
    return {"float32": base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()}


def _coarse(values: np.ndarray) -> dict[str, Any]:
    """The same in 256 steps, which is a pixel or two of a plot and a quarter of the size."""
    values = np.nan_to_num(values)
    low, step = float(values.min()), float(np.ptp(values)) / 255
    counts = np.round((values - low) / (step or 1)).astype(np.uint8)
    return {"uint8": base64.b64encode(counts.tobytes()).decode(), "low": low, "step": step}


def _trace(record: FitRecord, index: int) -> dict[str, Any]:
    trace, dips = record.traces[index], shown_dips(record)[index]
    axis = sweep_axis(trace)
    order = np.concatenate(axis.curves)
    columns = {"x": axis.values, "signal": trace.signal, **fitted_signals(record)[index]._asdict()}
    return {
        "label": axis.label,
        **{name: _floats(values[order]) for name, values in columns.items()},
        "bars": None if trace.noise is None else _floats(trace.noise[order]),
        "curve_ends": np.cumsum([len(curve) for curve in axis.curves]).tolist(),
        "alone": [_coarse(values[order]) for values in dips.alone],
        "effect": [_coarse(values[order]) for values in dips.effect],
    }


def _reference(record: FitRecord) -> dict[str, Any] | None:
    table = record.extras.get("reference", {})
    try:
        known = ReferenceSpins(table["a_par_khz"], table["a_perp_khz"])
    except (KeyError, ValueError):
        return None
    return {"a_par": _floats(known.a_par_khz), "a_perp": _floats(known.a_perp_khz)}


def _haze(record: FitRecord) -> dict[str, Any]:
    draws = record.flat_draws(_HAZE_DRAWS)
    filled = np.isfinite(draws["a_par_khz"])
    a_par, a_perp = draws["a_par_khz"][filled], np.abs(draws["a_perp_khz"][filled])
    return {"a_par": _floats(a_par), "a_perp": _floats(a_perp)}


def _spins(record: FitRecord) -> list[dict[str, Any]]:
    return [
        {
            "spin": spin,
            "probability": row["probability"],
            "isotope": row["isotope"],
            **{f"a_{a}": [row[f"a_{a}{end}_khz"] for end in _ENDS] for a in ("par", "perp")},
        }
        for spin, row in shown_rows(record).to_dict("index").items()
    ]


def _detectability(record: FitRecord, isotope: str) -> dict[str, Any]:
    # Δχ² grows as a power of A⊥, so few values of it are enough to interpolate between.
    limit = record.settings.get("coupling_limit_khz") or 250.0
    found = chart(record, None, np.geomspace(min(1, limit / 50), limit, 9), isotope)
    return {
        "isotope": isotope,
        "a_par": _floats(found.a_par_khz),
        "a_perp": _floats(found.a_perp_khz),
        "log_chi_squared": _floats(np.log(np.maximum(found.delta_chi_squared, 1e-12))),
    }


def _counts(record: FitRecord) -> dict[str, Any]:
    k = record.draws["k"].astype(int)
    low, size = int(k.min()), int(np.ptp(k)) + 1
    shares = [np.bincount(chain - low, minlength=size) / chain.size for chain in k]
    return {"low": low, "shares": [_floats(share) for share in shares]}


def _sampling(record: FitRecord) -> dict[str, Any]:
    run, kept = record.statistics, record.draws["log_likelihood"]
    early = record.warmup.get("log_likelihood", kept[:, :0])
    series = np.concatenate([early, kept], axis=1)
    shown = np.arange(0, series.shape[1], 1 + series.shape[1] // _MOST_SWEEPS)
    tried = np.where(run.swaps_tried > 0, run.swaps_tried, np.nan)
    return {
        "sweeps": _floats(run.thin * (shown + 1)),
        "log_likelihood": [_floats(chain[shown]) for chain in series],
        "warmup_sweeps": int(run.thin * early.shape[1]),
        "betas": _floats(run.betas),
        "swap_rates": _floats(run.swaps_accepted / tried),
    }


def figures(record: FitRecord) -> dict[str, Any]:
    """All that the page's scripts draw, as plain JSON."""
    return {
        "traces": [_trace(record, index) for index in range(len(record.traces))],
        "spins": _spins(record),
        "a_par_label": "|A∥| (kHz)" if loses_sign(record) else "A∥ (kHz)",
        "haze": _haze(record),
        "reference": _reference(record),
        "detectability": [_detectability(record, kind.name) for kind in record.sites.isotopes],
        "k": _counts(record),
        "sampling": _sampling(record),
        "limits": {"confident": CONFIDENT, "likely": LIKELY, "noticed": NOTICED_FROM},
    }
