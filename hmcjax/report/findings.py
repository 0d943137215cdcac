"""What was assumed, the aliases and the neighbours, in words."""

import numpy as np
import pandas as pd

from hmcjax.analysis.aliases import aliases
from hmcjax.analysis.assumptions import assumptions
from hmcjax.analysis.neighbours import has_site_table, neighbours
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.verdict import listed
from hmcjax.physics.trace import level_names

_MOST_LISTED = 6
_NITROGEN = {"14": "a ¹⁴N host nitrogen", "15": "a ¹⁵N host nitrogen", "none": "no host nitrogen"}


def span(values: np.ndarray) -> str:
    """The one value that a setting takes, or its range."""
    return " to ".join(f"{end:g}" for end in np.unique([np.min(values), np.max(values)]))


def _assumed(record: FitRecord, index: int) -> str:
    given = assumptions(record, index)
    levels = f"levels m_s = {' and '.join(map(level_names, given['levels']))}"
    if given["transition"]:
        signed = (f"{m_s:+d}".replace("-", "−") for m_s in given["transition"])
        levels += f" (transition {listed(signed)})"
    field = f"{span(given['field_gauss'])} G"
    if any(given["tilt_deg"]):
        field += f" at a tilt of {span(given['tilt_deg'])}°"
    else:
        field += " along the defect's axis (tilt 0°)"
    pulses = "a Hahn echo" if given["pulses"] == [1] else f"{span(given['pulses'])} pulses"
    return f"{levels}; {field}; {_NITROGEN[given['nitrogen']]}; {pulses}; τ is {given['tau']}"


def assumed_sentences(record: FitRecord) -> list[str]:
    """One sentence for all traces if they were measured alike, and otherwise one for each."""
    each = [_assumed(record, index) for index in range(len(record.traces))]
    if len(set(each)) == 1:
        return [f"Assumed: {each[0]}."]
    return [f"Assumed for {t.name}: {text}." for t, text in zip(record.traces, each, strict=True)]


def alias_sentences(record: FitRecord) -> list[str]:
    """For each aliased nucleus, its aliases and how to tell them apart."""
    sentences = []
    for _, group in aliases(record).groupby("group"):
        choices = [
            f"({row.a_par_khz:.1f}, {row.a_perp_khz:.1f}) kHz, "
            f"with probability {row.probability:.2f}"
            + ("" if pd.isna(row.spin) else f" (spin {row.spin})")
            for row in group.itertuples()
        ]
        text = "At the measured τ, one nucleus fits equally with (A∥, A⊥) = "
        text += "; or ".join(choices[:_MOST_LISTED])
        hidden = len(choices) - _MOST_LISTED
        text += f". aliases() lists {hidden} more." if hidden > 0 else "."
        tau_us, separable = group[["tau_us", "separable"]].iloc[0]
        if tau_us:
            text += f" To tell them apart, measure at τ = {listed(f'{t:.3f}' for t in tau_us)} µs."
        if not separable:
            text += f" No τ parts {'all of ' * bool(tau_us)}them: use more pulses or another field."
        sentences.append(text)
    return sentences


def _sites_sentence(pair: pd.Series) -> str:
    places = ("({:.2f}, {:.2f}, {:.2f})".format(*place) for place in pair["positions_ang"][0])
    count = len(pair["site_pairs"])
    return (
        f"The site table pairs {pair['spin']} with {pair['partner']}, on {count} "
        f"pair{'s' * (count > 1)} of sites such as {listed(places)} Å."
    )


def neighbour_sentences(record: FitRecord) -> list[str]:
    """For each shared splitting, its spins and the sites that suit them."""
    sentences = []
    for _, pairs in neighbours(record).groupby("group"):
        spins = sorted({*pairs["spin"], *pairs["partner"]})
        text = f"Spins {listed(spins)} share a splitting of about "
        text += f"{pairs['splitting_hz'].median():,.0f} Hz, so they are probably neighbours"
        text += ", in pairs." if len(spins) > 2 else "."
        placed = [_sites_sentence(pair) for _, pair in pairs.iterrows() if pair["best"]]
        if placed:
            text = " ".join([text, *placed[:_MOST_LISTED], "neighbours() lists all that suit."])
        elif has_site_table(record):
            text += " No pair of sites suits them, so each may have a partner that is not seen."
        sentences.append(text)
    return sentences
