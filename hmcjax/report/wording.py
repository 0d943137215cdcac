"""A result in words and formatted cells, shared by the terminal, the notebook and the report."""

import math
from typing import Any, NamedTuple

import numpy as np

from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.spin_table import CONFIDENT, LIKELY, spin_rows
from hmcjax.analysis.verdict import diagnose, fit_quality, remarks, warning_texts

_NARROWEST_KHZ = 0.002
_MOST_DOUBTFUL_ROWS = 5
_DOUBTFUL_FROM = 0.2
_NAMES = {
    "a_par_khz": "A∥ (kHz)",
    "a_perp_khz": "A⊥ (kHz)",
    "rms_residual": "RMS residual",
    "dof": "degrees of freedom of the noise",
    "bath_strength": "strength of the distant bath",
    "field_shift": "relative field shift",
}


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def plain_name(key: str) -> str:
    """A column's or a parameter's name as a heading, with its unit in brackets."""
    stem, bracket, index = key.partition("[")
    plain = stem.replace("_", " ")
    for suffix, unit in ((" khz", "kHz"), (" us", "µs"), (" gauss", "G")):
        if plain.endswith(suffix):
            plain = f"{plain.removesuffix(suffix)} ({unit})"
    return _NAMES.get(stem, plain) + (f" [{index}" if bracket else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cell(value: Any, digits: int = 4) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return "–"
    if isinstance(value, float | np.floating):
        large = 10**digits <= math.fabs(value) < 1e9
        return f"{value:,.0f}" if large else f"{value:.{digits}g}".replace("inf", "∞")
    return str(value)


def k_summary(posterior: FitRecord) -> dict[str, int]:
    k = posterior.draws["k"].ravel().astype(int)
    low, high = np.quantile(k, [0.025, 0.975], method="inverted_cdf")
    return {"mode": int(np.bincount(k).argmax()), "low": int(low), "high": int(high)}


def headline(posterior: FitRecord) -> str:
    rows = spin_rows(posterior, LIKELY)
    found = rows["probability"][~rows["known"]]
    sure, known = int((found >= CONFIDENT).sum()), int(rows["known"].sum())
    text = f"{counted(sure, 'spin')} found" if sure else "No spin found"
    text += f" with probability {CONFIDENT} or more"
    if len(found) > sure:
        text += f", and {len(found) - sure} likely"
    return text + (f", beside {known} known" if known else "")


def k_sentence(posterior: FitRecord) -> str:
    k = k_summary(posterior)
    text = f"The number of spins k is most likely {k['mode']} (95%: {k['low']} to {k['high']})."
    if k["mode"] > len(spin_rows(posterior, LIKELY)):
        text += " That includes spins too weak to place, whose number leans on the prior."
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


def spin_cells(posterior: FitRecord) -> tuple[Table, str]:
    """The likely spins and the best of the doubtful ones, and a line to go below them."""
    everything = spin_rows(posterior)
    likely = int((everything["probability"] >= LIKELY).sum())
    rows = spin_rows(posterior, _DOUBTFUL_FROM).iloc[: likely + _MOST_DOUBTFUL_ROWS]
    headings = ["spin", "probability", "A∥ (kHz)", "95%", "A⊥ (kHz)", "95%"]
    optional = {
        "isotope": len(posterior.sites.isotopes) > 1,
        "multiplicity": (rows["multiplicity"] > 1).any(),
        "position": posterior.settings.get("couplings") != "free" or rows["known"].any(),
    }
    cells = []
    for row in rows.itertuples():
        more = zip((row.isotope, row.multiplicity, _place(row)), optional.values(), strict=True)
        cells.append(
            [
                str(row.Index),
                f"{row.probability:.2f}",
                *_estimate(row.a_par_khz, row.a_par_low_khz, row.a_par_high_khz),
                *_estimate(row.a_perp_khz, row.a_perp_low_khz, row.a_perp_high_khz),
                *(str(value) for value, shown in more if shown),
            ]
        )
    hidden = len(everything) - len(rows)
    notes = [f"spins() and spins.csv list {hidden} more of lower probability."] * bool(hidden)
    if any("–" in row for row in cells):
        notes.insert(0, f"A dash is an interval under {_NARROWEST_KHZ} kHz wide.")
    headings += [name for name, shown in optional.items() if shown]
    return Table(headings, cells), " ".join(notes)


def fit_sentences(posterior: FitRecord) -> list[str]:
    sentences = []
    for trace, quality in zip(posterior.traces, fit_quality(posterior), strict=True):
        rms, scatter, stated = quality.values()
        levels = {"point-to-point scatter": scatter, "stated noise": stated}
        beside = "".join(f", {name} {v:.2g}" for name, v in levels.items() if math.isfinite(v))
        sentences.append(f"{trace.name}: RMS residual {rms:.3g}{beside}.")
    return sentences


def run_sentence(posterior: FitRecord) -> str:
    table, (chains, length) = diagnose(posterior), posterior.draws["k"].shape
    trips = counted(int(sum(table.attrs["round_trips"])), "round trip")
    worst = table["r_hat"].max()
    agreement = f", largest R-hat {worst:.2f} (1 is agreement)" if not math.isnan(worst) else ""
    return f"{counted(chains, 'ensemble')} of {counted(length, 'draw')}{agreement}, {trips}."


def _printable(text: str) -> str:
    # A file name must not move the cursor or recolour the terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(posterior: FitRecord) -> str:
    table, rest = spin_cells(posterior)
    lines = [headline(posterior) + "."]
    if table.rows:
        grid = [table.headings, *table.rows]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines += ["", *("  ".join(map(str.rjust, row, widths)) for row in grid)]
    lines += [rest, ""] if rest else [""]
    lines += [k_sentence(posterior), *fit_sentences(posterior), run_sentence(posterior)]
    lines += [f"Note: {text}" for text in remarks(posterior)]
    lines += [f"Warning: {text}" for text in warning_texts(posterior)]
    return "\n".join(map(_printable, lines))
