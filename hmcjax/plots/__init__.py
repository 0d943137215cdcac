"""Plots of a posterior. Each draws on `ax`, or on a new figure, and returns the axes."""

from hmcjax.plots.sampling import errors, ladder
from hmcjax.plots.signal import decay, fit
from hmcjax.plots.spins import couplings, detectability, k, k_by_band, positions

__all__ = [
    "couplings",
    "decay",
    "detectability",
    "errors",
    "fit",
    "k",
    "k_by_band",
    "ladder",
    "positions",
]
