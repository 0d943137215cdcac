"""The spin problem in plain NumPy, and the form in which every peer returns its draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

PAPER_VARIANCE = 0.1
PAPER_CAPACITY = 50
PAPER_RADIUS_ANG = 5.0


class Chains(NamedTuple):
    """Cold draws, warm-up included."""

    site: np.ndarray  # (chain, draw, slot), with −1 in empty slots
    log_likelihood: np.ndarray  # (chain, draw)
    seconds: np.ndarray  # (draw,) since sampling began
    proposals: int


@dataclass(frozen=True, eq=False)
class SpinProblem:
    """A trace of P_x under an even number of pulses, and the sites of one isotope."""

    tau_us: np.ndarray
    signal: np.ndarray
    noise: float
    pulses: int
    larmor_khz: float
    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    neighbours: np.ndarray  # (site, neighbour), of which the first `degree` count
    degree: np.ndarray

    @classmethod
    def of(
        cls, trace: Any, sites: Any, noise: float, radius_ang: float = PAPER_RADIUS_ANG
    ) -> "SpinProblem":
        from scipy.spatial import KDTree

        near = KDTree(sites.position_ang).query_ball_point(sites.position_ang, radius_ang)
        degree = np.array([len(row) - 1 for row in near])
        neighbours = np.tile(np.arange(len(near))[:, None], max(degree.max(), 1))
        for site, row in enumerate(near):
            neighbours[site, : degree[site]] = [other for other in row if other != site]
        return cls(
            trace.tau_us,
            trace.signal,
            noise,
            int(trace.pulses[0]),
            float(sites.gamma_khz_per_gauss[0] * trace.field_gauss[0]),
            sites.a_par_khz,
            sites.a_perp_khz,
            neighbours,
            degree,
        )

    @cached_property
    def _bare_phase(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        radians_per_khz = 2e-3 * np.pi * self.tau_us
        beta = self.larmor_khz * radians_per_khz
        return radians_per_khz, np.cos(beta), np.sin(beta)

    def closed_form(self, site: np.ndarray) -> np.ndarray:
        """M of each of these sites, with shape (site, point). The trace's own terms are cached."""
        radians_per_khz, cos_beta, sin_beta = self._bare_phase
        along, across = self.larmor_khz + self.a_par_khz[site, None], self.a_perp_khz[site, None]
        frequency = np.hypot(along, across)
        alpha = frequency * radians_per_khz
        cos_alpha = np.cos(alpha)
        cos_phi = cos_alpha * cos_beta - along / frequency * np.sin(alpha) * sin_beta
        cos_phi = np.clip(cos_phi, 1e-15 - 1, 1, out=cos_phi)
        dip = (1 - cos_alpha) * (1 - cos_beta) / (1 + cos_phi)
        return (
            1 - (across / frequency) ** 2 * dip * np.sin(self.pulses / 2 * np.arccos(cos_phi)) ** 2
        )

    def table(self) -> np.ndarray:
        """M of every site, in the precision of hmcjax's own tables."""
        return self.closed_form(np.arange(self.degree.size)).astype(np.float32)

    def log_likelihood(self, product: np.ndarray, decay_ms: np.ndarray | None = None) -> np.ndarray:
        """For each row of ∏ M. The decay damps the whole signal, as in the paper."""
        model = 0.5 + 0.5 * product
        if decay_ms is not None:
            model = model * np.exp(-1e-3 * self.tau_us / decay_ms[:, None])
        residual = model - self.signal
        return np.einsum("rp,rp->r", residual, residual) / (-2 * self.noise**2)

    def walk(self, site: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A random neighbour of each site, and the log Hastings term. A lone site stays."""
        moved = self.neighbours[site, (uniform * self.degree[site]).astype(int)]
        return moved, np.log(np.maximum(self.degree[site], 1) / np.maximum(self.degree[moved], 1))

    def halving_ladder(self) -> np.ndarray:
        """The paper's ten β = 2⁻ʲ, continued until one rung is as flat as its σ² = 0.1.

        At the real noise ten rungs would all be frozen, which would be no fair contest.
        """
        needed = 1 + np.ceil(np.log2(PAPER_VARIANCE / self.noise**2))
        return 0.5 ** np.arange(max(10, needed))


def products(rows: Any, site: np.ndarray, count: np.ndarray, points: int) -> np.ndarray:
    """∏ M over the first `count` entries of each row of `site`, with M from `rows(sites)`.

    It goes slot by slot over the replicas that fill that slot, which stays in the CPU's cache.
    """
    order = np.argsort(-count)
    site, filled = site[order], (count[:, None] > np.arange(count.max(initial=0))).sum(axis=0)
    if not filled.size:
        return np.ones((count.size, points))
    first = rows(site[: filled[0], 0])
    product = np.ones((count.size, points), first.dtype)
    product[: filled[0]] = first
    for slot, replicas in enumerate(filled[1:].tolist(), 1):
        product[:replicas] *= rows(site[:replicas, slot])
    return product[np.argsort(order)]
