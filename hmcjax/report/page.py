"""report.html, and the shorter view that a notebook shows."""

from typing import Any

import numpy as np

from hmcjax.analysis.convergence import (
    FEWEST_EFFECTIVE_DRAWS,
    R_HAT_LIMIT,
    diagnose,
    trace_parameters,
)
from hmcjax.analysis.detectability import NOTICED_FROM
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.spin_table import CONFIDENT, spin_rows
from hmcjax.analysis.verdict import remarks, warning_texts
from hmcjax.report import findings, wording
from hmcjax.report.figures import figures, scripts
from hmcjax.report.findings import span
from hmcjax.report.templating import render
from hmcjax.report.wording import Table, cell, counted, plain_name
from hmcjax.version import __version__

_UNFOLDED_ROWS = 15
_EXTRAS = {
    "reference": ("Against the reference list", "Spins that were known by other means."),
    "held_out": ("Prediction of held-out points", "How well points left out are predicted."),
    "stability": ("Stability under resampling", "How each spin fares when the data are resampled."),
    "best_fit": ("Best single fit", "One polished configuration. It carries no uncertainty."),
}


def _answer(posterior: FitRecord) -> dict[str, Any]:
    spins, rest = wording.spin_cells(posterior)
    return {
        "headline": wording.headline(posterior),
        "warnings": warning_texts(posterior),
        "assumed": findings.assumed_sentences(posterior),
        "aliases": findings.alias_sentences(posterior),
        "neighbours": findings.neighbour_sentences(posterior),
        "notes": remarks(posterior),
        "spins": spins,
        "more_spins": rest,
        "k": wording.k_sentence(posterior),
        "fits": wording.fit_sentences(posterior),
        "run": wording.run_sentence(posterior),
    }


def _measurement(posterior: FitRecord, index: int) -> dict[str, Any]:
    trace, rows = posterior.traces[index], []
    for name in trace_parameters(posterior):
        values = posterior.draws[name][..., index].astype(float)
        middle, low, high = np.quantile(values, [0.5, 0.025, 0.975], method="nearest")
        if name == "rms_residual" or np.isnan(middle):
            continue
        if (values != middle).any():
            rows.append([plain_name(name), cell(middle), f"{cell(low)} to {cell(high)}"])
        elif np.isfinite(middle) and middle != 0:
            rows.append([plain_name(name), cell(middle), "fixed"])

    return {
        "name": trace.name,
        "settings": f"{counted(len(trace), 'point')}, τ {span(trace.tau_us)} µs, "
        f"{span(trace.pulses)} pulse{'s' * int(trace.pulses.max() > 1)}, "
        f"{span(trace.field_gauss)} G",
        "parameters": Table(["parameter", "median", "95%"], rows),
    }


def _extras(posterior: FitRecord) -> list[tuple[str, str, Table]]:
    names = sorted(posterior.extras, key=lambda name: [*_EXTRAS, name].index(name))
    sections = []
    for name in names:
        columns = posterior.extras[name]
        rows = [[cell(value, 5) for value in row] for row in zip(*columns.values(), strict=True)]
        heading, lead = _EXTRAS.get(name, (name, ""))
        sections.append((heading, lead, Table([plain_name(key) for key in columns], rows)))
    return sections


def _diagnostics(posterior: FitRecord) -> Table:
    rows = [
        [
            plain_name(row.Index),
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
        [
            plain_name(key),
            ", ".join(map(cell, value)) if isinstance(value, list) else cell(value, 6),
        ]
        for key, value in facts.items()
    ]
    return Table(["setting", "value"], rows)


def as_fragment(posterior: FitRecord) -> str:
    """The answer and the verdict as HTML with no plots, for a notebook."""
    return render("notebook.html", **_answer(posterior))


def as_page(posterior: FitRecord) -> str:
    """The report as one HTML page, which draws its plots in the browser and works offline."""
    return render(
        "report.html",
        scripts(),
        **_answer(posterior),
        unfolded=max(_UNFOLDED_ROWS, len(spin_rows(posterior, CONFIDENT))),
        traces=[_measurement(posterior, index) for index in range(len(posterior.traces))],
        figures=figures(posterior),
        extras=_extras(posterior),
        diagnostics=_diagnostics(posterior),
        settings=_settings(posterior),
        noticed_from=f"{NOTICED_FROM:g}",
        r_hat_limit=R_HAT_LIMIT,
        fewest_draws=FEWEST_EFFECTIVE_DRAWS,
        version=__version__,
    )
