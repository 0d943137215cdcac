"""Which posterior draws hold which spins.

A spin is the triple (A∥, A⊥, γ) on a last axis, so that isotopes are told apart whatever their
numbering. An empty slot is all NaN.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.physics.sites import Isotope

_BLOCK_PAIRS = 2**20


def triples(spins: Any) -> np.ndarray:
    """A bath, a list of known spins or a site table, with shape (spin, 3)."""
    return np.stack([spins.a_par_khz, spins.a_perp_khz, spins.gamma_khz_per_gauss], axis=-1)


def drawn_triples(posterior: Any, isotopes: Sequence[Isotope]) -> np.ndarray:
    """All draws, with shape (draw, slot, 3).

    `posterior` has a `.draws` dict, or is such a dict, or is a tuple of the arrays a_par_khz,
    a_perp_khz and, optionally, isotope. Isotope indices refer to the posterior's own sites if it
    has any, and otherwise to `isotopes`.
    """
    draws = getattr(posterior, "draws", posterior)
    if isinstance(draws, tuple | list):
        draws = dict(zip(("a_par_khz", "a_perp_khz", "isotope"), draws, strict=False))
    if not isinstance(draws, Mapping) or not {"a_par_khz", "a_perp_khz"} <= set(draws):
        raise InputError("Give a posterior, or its draws as the pair (a_par_khz, a_perp_khz).")
    isotopes = getattr(getattr(posterior, "sites", None), "isotopes", isotopes)
    a_par, a_perp = (np.asarray(draws[name], float) for name in ("a_par_khz", "a_perp_khz"))
    if "isotope" not in draws and len(isotopes) > 1:
        raise InputError("There are several isotopes, so the draws need an isotope array too.")
    kind = np.asarray(draws.get("isotope", np.zeros(a_par.shape)))
    if not a_par.shape == a_perp.shape == kind.shape or a_par.ndim == 0 or a_par.size == 0:
        raise InputError(
            f"The draws have shapes {a_par.shape}, {a_perp.shape} and {kind.shape}. A∥, A⊥ and "
            "isotope need one shape, (..., slot), with at least one draw and NaN in empty slots."
        )
    filled = np.isfinite(a_par + a_perp)
    kind = np.where(filled, kind, 0)
    if not np.isin(kind, range(len(isotopes))).all():
        raise InputError(f"The draws' isotope must index {[i.name for i in isotopes]}.")
    gamma = np.array([isotope.gamma_khz_per_gauss for isotope in isotopes])[kind.astype(int)]
    spins = np.where(filled[..., None], np.stack([a_par, np.abs(a_perp), gamma], -1), np.nan)
    return spins.reshape(-1, a_par.shape[-1], 3)


def window(tolerance_khz: ArrayLike) -> np.ndarray:
    """The largest difference in (A∥, A⊥, γ) at which two spins match."""
    tolerance = np.asarray(tolerance_khz, float)
    if tolerance.shape not in ((), (2,)) or not (tolerance > 0).all():
        raise InputError(
            f"tolerance_khz is {tolerance_khz!r}, but must be above zero: one value, or a pair "
            "for A∥ and A⊥."
        )
    return np.append(np.broadcast_to(tolerance, 2), 1e-6)


def near(spins: np.ndarray, others: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each of `spins` matches each of `others`, with shape (..., spin, other)."""
    close = np.abs(spins[:, 0, None] - others[..., None, :, 0]) <= reach[0]
    for axis in (1, 2):
        close &= np.abs(spins[:, axis, None] - others[..., None, :, axis]) <= reach[axis]
    return close


def held(spins: np.ndarray, draws: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each draw holds each spin, with shape (draw, spin).

    A drawn spin stands for one spin at most. As many are matched as can be, earlier ones first,
    so the second of two equal spins is held only by a draw that has both.
    """
    from scipy.optimize import linear_sum_assignment

    found = np.zeros((len(draws), len(spins)), dtype=bool)
    priority = np.arange(len(spins), 0, -1)[:, None]
    block = max(1, _BLOCK_PAIRS // max(1, len(spins) * draws.shape[1]))
    for start in range(0, len(draws), block):
        close = near(spins, draws[start : start + block], reach)
        found[start : start + block] = close.any(axis=2)
        for draw in np.flatnonzero((close.sum(axis=1) > 1).any(axis=1)):
            rows, slots = linear_sum_assignment(close[draw] * priority, maximize=True)
            found[start + draw] = False
            found[start + draw, rows] = close[draw, rows, slots]
    return found


def modal_configuration(draws: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The spins of the most frequent draw among those with the most frequent k.

    Couplings are compared on a grid of cells `reach` wide. A diffuse posterior repeats no draw,
    so ties go to the draw whose spins turn up most often.
    """
    filled = np.isfinite(draws[..., 0])
    k = filled.sum(axis=1)
    mode = np.bincount(k).argmax()
    chosen = draws[k == mode]
    spins = chosen[filled[k == mode]].reshape(len(chosen), mode, 3)
    if mode == 0:
        return spins[0]
    cell = np.zeros(spins.shape[:2], dtype=np.int64)
    for axis in range(3):
        index = np.unique(np.round(spins[..., axis] / reach[axis]), return_inverse=True)[1]
        cell = cell * (index.max() + 1) + index.reshape(cell.shape)

    def occurrences(values: np.ndarray) -> np.ndarray:
        rows = 0 if values.ndim > 1 else None
        _, which, counts = np.unique(values, axis=rows, return_inverse=True, return_counts=True)
        return counts[which.ravel()]

    popularity = occurrences(cell.ravel()).reshape(cell.shape).sum(axis=1)
    return spins[np.lexsort((popularity, occurrences(np.sort(cell, axis=1))))[-1]]
