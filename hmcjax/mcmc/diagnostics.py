"""Whether chains agree, and how many independent draws they are worth.

The estimators are the rank-normalised ones of Vehtari, Gelman, Simpson, Carpenter and Bürkner,
Bayesian Analysis 16, 667 (2021). They differ only for chains that never move.
"""

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError

FEWEST_DRAWS = 4


def _chains(values: ArrayLike) -> np.ndarray:
    chains = np.asarray(values, dtype=np.float64)
    if chains.ndim != 2:
        raise InputError(f"The draws must have shape (chain, draw), but have {chains.shape}.")
    return chains


def _can_judge(chains: np.ndarray) -> bool:
    return chains.size > 0 and chains.shape[1] >= FEWEST_DRAWS and not np.isnan(chains).any()


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, which, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    mean_ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((mean_ranks - 3 / 8) / (chains.size + 1 / 4))[which].reshape(chains.shape)


def _variance_ratio(chains: np.ndarray) -> float:
    if constant_chains(chains).all():
        return 1.0 if (chains == chains[0, 0]).all() else np.inf
    length = chains.shape[1]
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    return float(np.sqrt((length - 1) / length + between / within))


def _bulk_size(whole_chains: np.ndarray) -> float:
    chains = _normal_scores(_halves(whole_chains))
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    total = covariance[0] + chains.mean(axis=1).var(ddof=1)
    if total == 0:
        return float(len(whole_chains))
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling until noise takes over.
    count = max(1, (length - 1) // 2)
    pairs = correlation[: 2 * count].reshape(count, 2).sum(axis=1)
    last = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else count - 1
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(correlation[2 * last], 0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def constant_chains(values: ArrayLike) -> np.ndarray:
    """Which chains of a (chain, draw) array never move."""
    chains = _chains(values)
    return (chains == chains[:, :1]).all(axis=1)


def r_hat(values: ArrayLike) -> float:
    """The rank-normalised split R-hat of a (chain, draw) array: near 1 when the chains agree.

    Chains that all rest on one value give 1, and chains that rest on different values give
    infinity. Fewer than four draws, or a NaN among them, give NaN.
    """
    chains = _chains(values)
    if not _can_judge(chains):
        return np.nan
    halves = _halves(chains)
    ratio = _variance_ratio(_normal_scores(halves))
    if not np.isfinite(halves).all():
        return ratio
    return max(ratio, _variance_ratio(_normal_scores(np.abs(halves - np.median(halves)))))


def effective_size(values: ArrayLike) -> float:
    """The bulk effective sample size of a (chain, draw) array.

    A chain that never moves counts as one draw. Fewer than four draws, or a NaN, give NaN.
    """
    chains = _chains(values)
    if not _can_judge(chains):
        return np.nan
    stuck = constant_chains(chains)
    if stuck.all():
        return float(stuck.size)
    size = _bulk_size(chains)
    return min(size, _bulk_size(chains[~stuck]) + float(stuck.sum())) if stuck.any() else size
