"""A result in words and formatted cells, shared by the terminal, the notebook and the report."""

import math
from typing import Any, NamedTuple

import numpy as np

from hmcjax.analysis.aliases import aliases
from hmcjax.analysis.assumptions import loses_sign
from hmcjax.analysis.convergence import diagnose
from hmcjax.analysis.misfit import misfits, suspects, unexplained, wrong_levels
from hmcjax.analysis.own_dips import shown_rows
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.spin_table import CONFIDENT, LIKELY, spin_rows, tabulate
from hmcjax.analysis.verdict import remarks, warning_texts
from hmcjax.report.findings import alias_sentences, assumed_sentences, neighbour_sentences

_NARROWEST_KHZ = 0.002
_ROUGH_R_HAT = 1.2
_CAUTIONS = {
    "suspect": "may only be imitating what the model lacks",
    "disputed": "one ensemble is sure of it and another lacks it",
    "unsettled": "in a crowd that has not converged, so its probability is held to 2/3 at most",
    "aliased": "other couplings fit equally",
}
_NAMES = {
    "a_par_khz": "A∥ (kHz)",
    "a_perp_khz": "A⊥ (kHz)",
    "rms_residual": "RMS residual",
    "dof": "degrees of freedom of the noise",
    "bath_strength": "strength of the distant bath",
    "correlation": "correlation of the noise",
    "field_shift": "relative field shift",
    "log_likelihood": "log-likelihood",
}


class Table(NamedTuple):
    """Cells that are ready to print."""

    headings: list[str]
    rows: list[list[str]]


def plain_name(key: str) -> str:
    """A column's or a parameter's name as a heading, with its unit in brackets."""
    stem, bracket, index = key.partition("[")
    plain = stem.replace("n14_", "¹⁴N ").replace("n15_", "¹⁵N ").replace("_", " ")
    units = {" khz": "kHz", " hz": "Hz", " us": "µs", " gauss": "G", " deg": "degrees"}
    for suffix, unit in units.items():
        if plain.endswith(suffix):
            plain = f"{plain.removesuffix(suffix)} ({unit})"
    return _NAMES.get(stem, plain) + (f" [{index}" if bracket else "")


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 spin", "2 spins"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cell(value: Any, digits: int = 4) -> str:
    """A value as a table shows it, with `digits` significant figures and a dash for none."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return "–"
    if isinstance(value, float | np.floating):
        large = 10**digits <= math.fabs(value) < 1e9
        return f"{value:,.0f}" if large else f"{value:.{digits}g}".replace("inf", "∞")
    return str(value)


def k_summary(posterior: FitRecord) -> dict[str, int]:
    """The most probable number of spins, and its 95% interval."""
    k = posterior.draws["k"].ravel().astype(int)
    low, high = np.quantile(k, [0.025, 0.975], method="inverted_cdf")
    return {"mode": int(np.bincount(k).argmax()), "low": int(low), "high": int(high)}


def headline(posterior: FitRecord) -> str:
    """The answer in one line."""
    rows = spin_rows(posterior, LIKELY)
    found = rows["probability"][~rows["known"]]
    sure, known = int((found >= CONFIDENT).sum()), int(rows["known"].sum())
    text = f"{counted(sure, 'spin')} found" if sure else "No spin found"
    text += f" with probability {CONFIDENT} or more"
    if len(found) > sure:
        text += f", and {len(found) - sure} likely"
    if known:
        text += f", beside {known} known"
    if marked := int(tabulate(posterior).unsettled.sum()):
        text += f"; {marked} of the likely ones {'is' if marked == 1 else 'are'} unsettled"
    if aliased := aliases(posterior)["group"].nunique():
        text += f"; the couplings of {counted(aliased, 'spin')} are ambiguous"
    if wrong_levels(posterior):
        text += "; but the levels are probably wrong, and with them every coupling"
    elif unexplained(posterior):
        marked = len(suspects(posterior))
        text += "; the fit is imperfect" + f", and {marked} may be imitations" * (marked > 1)
        text += ", and 1 may be an imitation" * (marked == 1)
    return text


def cautions(posterior: FitRecord) -> dict[str, set[int]]:
    """For each kind of caution, the numbers of the spins that it marks."""
    table = tabulate(posterior)
    return {
        "suspect": set(suspects(posterior)),
        "disputed": set(table.rows.index[table.disputed]),
        "unsettled": set(table.rows.index[table.unsettled]),
        "aliased": set(aliases(posterior)["spin"].dropna()),
    }


def k_sentence(posterior: FitRecord) -> str:
    """The number of spins, and why it exceeds that of the rows."""
    k = k_summary(posterior)
    text = f"The number of spins k is most likely {k['mode']} (95%: {k['low']} to {k['high']})."
    if k["mode"] > len(spin_rows(posterior, LIKELY)):
        text += " That includes spins too weak to place, whose number leans on the prior."
    if (ratio := diagnose(posterior).loc["k", "r_hat"]) > _ROUGH_R_HAT:
        text += f" The ensembles differ on it (R-hat {ratio:.2f})."
    return text


def _estimate(middle: float, low: float, high: float) -> list[str]:
    width = high - low
    decimals = 1 if width >= 2 else 3 if _NARROWEST_KHZ < width < 0.05 else 2
    ends = [f"{end:.{decimals}f}" for end in (low, high)]
    return [f"{middle:.{decimals}f}", " to ".join(ends) if width > _NARROWEST_KHZ else "–"]


def _place(row: Any) -> str:
    if row.known:
        return "known"
    if row.on_site < 0.5:
        return "off the table"
    return counted(len(row.sites), "site")


def _splitting(row: Any) -> str:
    """A splitting with its interval, if that leaves out zero by a clear margin."""
    middle, low, high = (getattr(row, f"splitting{end}_hz") for end in ("", "_low", "_high"))
    return f"{middle:.0f} ({low:.0f} to {high:.0f})" if low > high / 3 else ""


def spin_cells(posterior: FitRecord) -> tuple[Table, str]:
    """The table of `shown_rows`, and a line to go below it."""
    rows, marked = shown_rows(posterior), cautions(posterior)
    a_par = "|A∥| (kHz)" if loses_sign(posterior) else "A∥ (kHz)"
    headings = ["spin", "probability", a_par, "95%", "A⊥ (kHz)", "95%"]
    cells = [
        [
            str(row.Index),
            f"{row.probability:.2f}",
            *_estimate(row.a_par_khz, row.a_par_low_khz, row.a_par_high_khz),
            *_estimate(row.a_perp_khz, row.a_perp_low_khz, row.a_perp_high_khz),
        ]
        for row in rows.itertuples()
    ]
    notes = [f"{kind.capitalize()}: {meaning}." for kind, meaning in _CAUTIONS.items()]
    notes = [
        note for note, spins in zip(notes, marked.values(), strict=True) if spins & {*rows.index}
    ]
    if any("–" in row for row in cells):
        notes.append(f"A dash is an interval under {_NARROWEST_KHZ} kHz wide.")
    if hidden := len(spin_rows(posterior)) - len(rows):
        notes.append(f"spins() and spins.csv list {hidden} more of lower probability.")
    placed = posterior.settings.get("couplings") != "free" or rows["known"].any()
    optional = {
        "splitting (Hz)": [_splitting(row) for row in rows.itertuples()],
        "isotope": list(rows["isotope"]) * (len(posterior.sites.isotopes) > 1),
        "multiplicity": [*map(str, rows["multiplicity"])] * int((rows["multiplicity"] > 1).any()),
        "position": [_place(row) for row in rows.itertuples() if placed],
        "caution": [", ".join(k for k in marked if spin in marked[k]) for spin in rows.index],
    }
    for heading, column in optional.items():
        if any(column):
            headings.append(heading)
            cells = [[*row, text] for row, text in zip(cells, column, strict=True)]
    return Table(headings, cells), " ".join(notes)


def fit_sentences(posterior: FitRecord) -> list[str]:
    """For each trace, its residual beside the noise levels that it can be judged by."""
    sentences = []
    for trace, misfit in zip(posterior.traces, misfits(posterior), strict=True):
        levels = {
            "point-to-point scatter": misfit.point_scatter,
            "stated noise": misfit.stated_noise,
        }
        beside = "".join(f", {name} {v:.2g}" for name, v in levels.items() if math.isfinite(v))
        sentences.append(f"{trace.name}: RMS residual {misfit.rms_residual:.3g}{beside}.")
    return sentences


def run_sentence(posterior: FitRecord) -> str:
    """The length of the run, and what its draws of the log-likelihood are worth."""
    chains, length = posterior.draws["k"].shape
    ratio, size = diagnose(posterior).loc["log_likelihood", ["r_hat", "ess"]]
    text = f"{counted(chains, 'ensemble')} of {counted(length, 'draw')}"
    if math.isnan(ratio):
        return f"{text}."
    return f"{text}, worth {size:,.0f} independent ones, with R-hat {ratio:.2f} (1 is agreement)."


def _printable(text: str) -> str:
    # A file name must not move the cursor or recolour the terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(posterior: FitRecord) -> str:
    """The result for a terminal: the answer, whether to trust it, and what was assumed."""
    table, rest = spin_cells(posterior)
    lines = [headline(posterior) + ".", *(f"Warning: {text}" for text in warning_texts(posterior))]
    if table.rows:
        grid = [table.headings, *table.rows]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines += ["", *("  ".join(map(str.rjust, row, widths)).rstrip() for row in grid)]
    lines += [rest, ""] if rest else [""]
    lines += assumed_sentences(posterior)
    lines += [f"Aliases: {text}" for text in alias_sentences(posterior)]
    lines += [f"Neighbours: {text}" for text in neighbour_sentences(posterior)]
    lines += [k_sentence(posterior), *fit_sentences(posterior), run_sentence(posterior)]
    lines += [f"Note: {text}" for text in remarks(posterior)]
    return "\n".join(map(_printable, lines))
