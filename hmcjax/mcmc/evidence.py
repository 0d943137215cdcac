"""The evidence from the ladder, by stepping stone (Xie and others, Syst. Biol. 60, 150, 2011)."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hmcjax.errors import FitWarning, InputError
from hmcjax.mcmc.diagnostics import FEWEST_DRAWS, effective_size

FEWEST_WEIGHTED_DRAWS = 20


class Evidence(NamedTuple):
    """The natural logarithm of p(data | model), and its standard Monte Carlo error."""

    log_evidence: float
    error: float


def stepping_stone(betas: np.ndarray, log_likelihood: np.ndarray) -> Evidence:
    """From the log-likelihoods (chain, draw, rung) on a frozen ladder `betas`.

    Z is the product over gaps of the mean of L^Δβ at the hotter rung. To first order its relative
    error is that of the sum over gaps of each draw's normalised weight. That sum is one series, so
    its effective size covers the correlation between rungs as well as that in time.
    """
    if betas[-1] != 0:
        raise InputError(
            f"The evidence needs a ladder that reaches the prior, but this one ends at β = "
            f"{betas[-1]:.3g}. Use AdaptiveLadder(), or end a FixedLadder with 0."
        )
    chains, draws = log_likelihood.shape[:2]
    if draws < FEWEST_DRAWS:
        raise InputError(f"The evidence needs {FEWEST_DRAWS} draws or more, but got {draws}.")
    log_weights = -np.diff(betas) * np.asarray(log_likelihood[..., 1:], np.float64)
    log_ratios = logsumexp(log_weights, axis=(0, 1)) - math.log(chains * draws)
    if not np.isfinite(log_ratios).all():
        raise InputError(
            "The likelihood is zero at every draw from the prior, so the evidence cannot be "
            "estimated. Narrow the prior, or run for longer."
        )
    weights = np.exp(log_weights - log_ratios)
    carrying = chains * draws / np.mean(weights**2, axis=(0, 1))
    if carrying.min() < FEWEST_WEIGHTED_DRAWS:
        warnings.warn(
            f"The step to β = {betas[carrying.argmin()]:.3g} rests on about {carrying.min():.0f} "
            "draws, so the evidence may be further off than its error. Use more rungs or draws.",
            FitWarning,
            stacklevel=3,
        )
    series = weights.sum(-1)
    return Evidence(float(log_ratios.sum()), float(series.std() / effective_size(series) ** 0.5))
