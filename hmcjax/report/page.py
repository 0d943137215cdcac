"""report.html, and the shorter view that a notebook shows."""

from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from hmcjax.analysis.detectability import NOTICED_FROM
from hmcjax.analysis.record import NUISANCE_VARIABLES, FitRecord
from hmcjax.analysis.spin_table import CONFIDENT, spin_rows
from hmcjax.analysis.verdict import R_HAT_LIMIT, diagnose, remarks, warning_texts
from hmcjax.report import wording
from hmcjax.report.wording import Table, cell, counted
from hmcjax.version import __version__

_UNFOLDED_ROWS = 15
_EXTRAS = {
    "reference": ("Against the reference list", "Spins that were known by other means."),
    "held_out": ("Prediction of held-out points", "How well points left out are predicted."),
    "stability": ("Stability under resampling", "How each spin fares when the data are resampled."),
    "best_fit": ("Best single fit", "One polished configuration. It carries no uncertainty."),
}
_NAMES = {
    "a_par_khz": "A∥ (kHz)",
    "a_perp_khz": "A⊥ (kHz)",
    "rms_residual": "RMS residual",
    "dof": "degrees of freedom of the noise",
    "bath_strength": "strength of the distant bath",
    "field_shift": "relative field shift",
}


def _name(key: str) -> str:
    stem, bracket, index = key.partition("[")
    plain = stem.replace("_", " ")
    for suffix, unit in ((" khz", "kHz"), (" us", "µs"), (" gauss", "G")):
        if plain.endswith(suffix):
            plain = f"{plain.removesuffix(suffix)} ({unit})"
    return _NAMES.get(stem, plain) + (f" [{index}" if bracket else "")


@cache
def _templates() -> jinja2.Environment:
    folder = files("hmcjax.report") / "templates"
    loader = jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8"))
    return jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _answer(posterior: FitRecord) -> dict[str, Any]:
    spins, rest = wording.spin_cells(posterior)
    return {
        "headline": wording.headline(posterior),
        "warnings": warning_texts(posterior),
        "notes": remarks(posterior),
        "spins": spins,
        "more_spins": rest,
        "k": wording.k_sentence(posterior),
        "fits": wording.fit_sentences(posterior),
        "run": wording.run_sentence(posterior),
    }


def _measurement(posterior: FitRecord, index: int) -> dict[str, Any]:
    trace, rows = posterior.traces[index], []
    for name in NUISANCE_VARIABLES:
        values = posterior.draws[name][..., index].astype(float)
        middle, low, high = np.quantile(values, [0.5, 0.025, 0.975], method="nearest")
        if (values != middle).any():
            rows.append([_name(name), cell(middle), f"{cell(low)} to {cell(high)}"])
        elif np.isfinite(middle) and middle != 0:
            rows.append([_name(name), cell(middle), "fixed"])

    def span(values: np.ndarray) -> str:
        return " to ".join(f"{end:g}" for end in np.unique([values.min(), values.max()]))

    return {
        "name": trace.name,
        "settings": f"{counted(len(trace), 'point')}, τ {span(trace.tau_us)} µs, "
        f"{span(trace.pulses)} pulses, {span(trace.field_gauss)} G",
        "parameters": Table(["parameter", "median", "95%"], rows),
    }


def _extras(posterior: FitRecord) -> list[tuple[str, str, Table]]:
    names = sorted(posterior.extras, key=lambda name: [*_EXTRAS, name].index(name))
    sections = []
    for name in names:
        columns = posterior.extras[name]
        rows = [[cell(value, 5) for value in row] for row in zip(*columns.values(), strict=True)]
        heading, lead = _EXTRAS.get(name, (name, ""))
        sections.append((heading, lead, Table([_name(key) for key in columns], rows)))
    return sections


def _diagnostics(posterior: FitRecord) -> Table:
    rows = [
        [
            _name(row.Index),
            cell(row.r_hat) if not np.isfinite(row.r_hat) else f"{row.r_hat:.2f}",
            cell(np.round(row.ess)) + (" (constant)" if row.constant_chains else ""),
        ]
        for row in diagnose(posterior).itertuples()
    ]
    return Table(["quantity", "R-hat", "effective draws"], rows)


def _settings(posterior: FitRecord) -> Table:
    run = posterior.statistics
    facts = {
        "sites": f"{posterior.sites.name} ({counted(len(posterior.sites), 'site')})",
        **posterior.settings,
        "seed": posterior.seed,
        "rungs": len(run.betas),
        "sweeps": f"{run.sweeps:,}, with a warm-up of {run.warmup_sweeps:,}",
        "time": f"{run.seconds:.1f} s sampling, {run.compile_seconds:.1f} s compiling",
        "stopped": run.stopped,
    }
    rows = [
        [_name(key), ", ".join(map(cell, value)) if isinstance(value, list) else cell(value, 6)]
        for key, value in facts.items()
    ]
    return Table(["setting", "value"], rows)


def as_fragment(posterior: FitRecord) -> str:
    return _templates().get_template("notebook.html").render(_answer(posterior))


def as_page(posterior: FitRecord) -> str:
    from hmcjax.report.figures import figures

    page = _templates().get_template("report.html")
    return page.render(
        _answer(posterior),
        unfolded=max(_UNFOLDED_ROWS, len(spin_rows(posterior, CONFIDENT))),
        traces=[_measurement(posterior, index) for index in range(len(posterior.traces))],
        figures=figures(posterior),
        extras=_extras(posterior),
        diagnostics=_diagnostics(posterior),
        settings=_settings(posterior),
        noticed_from=f"{NOTICED_FROM:g}",
        r_hat_limit=R_HAT_LIMIT,
        version=__version__,
    )
