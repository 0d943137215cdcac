"""How well a set of points tells each candidate spin from its absence and from its rivals.

With v the count variance of each candidate and Δχ² the distance between two explanations, what
remains unknown is taken to be

    H = Σ_c v_c log(1 + Σ_r (v_r / v_c) · overlap(Δχ²_cr)),

where r runs over the other candidates and over "no spin", whose v is the `absence_share` of c.
By the chain rule the information about a bath is a sum over its spins, each given those before it.
H is averaged over the two ends of that sum, the `stage`: the first spin to be found, and the last.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hmcjax.physics.trace import Experiment
from hmcjax.planning.belief import Belief

_RIVALS = 6
_POINTS_PER_BLOCK = 1000


def _overlap(chi_square: np.ndarray) -> np.ndarray:
    """The Bhattacharyya overlap exp(−Δχ²/8), averaged over a gamma-distributed factor on Δχ².

    Δχ² is only an estimate. The heavy tail keeps some value in a question that seems settled.
    """
    return 1 / (1 + chi_square / 16) ** 2


def _overlap_slope(chi_square: np.ndarray) -> np.ndarray:
    base = 1 / (1 + chi_square / 16)
    return base * base * base / 8


@dataclass(frozen=True, eq=False)
class Responses:
    """Each candidate's dips at some points, and what those weigh. The last row is "no spin"."""

    depths: Float[np.ndarray, "candidate+1 point"]
    sensitivity: Float[np.ndarray, "stage point"]

    @classmethod
    def of(cls, belief: Belief, experiment: Experiment) -> "Responses":
        depths = np.pad(belief.depths(experiment), ((0, 1), (0, 0)))
        # Beyond these bounds nothing changes, and float32 would overflow or slow down.
        sensitivity = np.clip(belief.sensitivity(experiment), 1e-12, 1e10)
        return cls(depths, sensitivity)

    def chi_square(self, counts: np.ndarray) -> Float[np.ndarray, "stage candidate candidate+1"]:
        """Between every two explanations, with each point measured `counts` times."""
        used = np.flatnonzero(counts)
        stages = []
        for weight in self.sensitivity[:, used] * counts[used]:
            scaled = self.depths[:, used] * np.sqrt(weight)
            gram = scaled @ scaled.T
            own = np.diag(gram)
            stages.append(np.maximum(own[:-1, None] + own - 2 * gram[:-1], 0).astype(np.float32))
        return np.stack(stages)


def _rival_variances(belief: Belief) -> Float[np.ndarray, "candidate candidate+1"]:
    """v_r for each candidate and explanation. Its own entry is v_c."""
    variances = np.empty((belief.count_variance.size, belief.count_variance.size + 1), np.float32)
    variances[:, :-1], variances[:, -1] = belief.count_variance, belief.absence_share
    return variances


def remaining_bits(belief: Belief, chi_square: np.ndarray) -> float:
    """H, in bits, for explanations that are `chi_square` apart."""
    odds = (_rival_variances(belief) * _overlap(chi_square)).sum(
        axis=-1, dtype=float
    ) / belief.count_variance
    return float(np.mean(np.log2(np.maximum(odds, 1)) @ belief.count_variance))


def no_separation(belief: Belief) -> np.ndarray:
    """The Δχ² between every two explanations before any new point."""
    return np.zeros((2, belief.count_variance.size, belief.count_variance.size + 1), np.float32)


def expected_bits(belief: Belief, experiment: Experiment) -> tuple[float, float]:
    """What is unknown now, and how much of that the points are expected to settle."""
    chi_square = no_separation(belief)
    before = remaining_bits(belief, chi_square)
    for start in range(0, len(experiment), _POINTS_PER_BLOCK):
        block = Experiment(**experiment.settings(slice(start, start + _POINTS_PER_BLOCK)))
        chi_square += Responses.of(belief, block).chi_square(np.ones(len(block)))
    return before, before - remaining_bits(belief, chi_square)


class PoolGains:
    """What each point of a pool would gain, updated as points are taken from it.

    Only each candidate's absence and its closest rivals are followed, so that a step is one small
    matrix product. The confusion with the others is held at its starting value.
    """

    def __init__(self, belief: Belief, chi_square: np.ndarray, pool: Responses) -> None:
        variance, rival_variances = belief.count_variance, _rival_variances(belief)
        confusion = rival_variances * _overlap(chi_square)
        own = np.arange(variance.size)
        share = (confusion / confusion.sum(axis=-1, keepdims=True)).sum(axis=0)
        share[own, own], share[:, -1] = -1, np.inf
        kept = min(_RIVALS + 1, variance.size)
        rivals = np.argpartition(-share, kept - 1, axis=1)[:, :kept]
        followed = confusion[:, own[:, None], rivals].sum(axis=-1)
        depths = pool.depths.astype(np.float32)

        self._variance, self._sensitivity = variance, pool.sensitivity
        self._rival_variance = rival_variances[own[:, None], rivals]
        self._others = np.maximum(confusion.sum(axis=-1) - followed, variance)
        self._chi_square = chi_square[:, own[:, None], rivals].astype(float)
        gaps = depths[:-1, None] - depths[rivals]
        self._gaps = (gaps * gaps).reshape(rivals.size, -1)

    def rates(self) -> Float[np.ndarray, " point"]:
        """The rate at which H falls as each point is added, up to a common factor."""
        total = self._others + (self._rival_variance * _overlap(self._chi_square)).sum(axis=-1)
        slopes = (self._variance / total)[..., None] * self._rival_variance
        slopes = (slopes * _overlap_slope(self._chi_square)).reshape(2, -1)
        scale = slopes.max(axis=1, keepdims=True) + 1e-300
        rows = np.maximum(slopes / scale, 1e-15).astype(np.float32)
        rates = np.stack([row @ self._gaps for row in rows])
        return (scale * rates * self._sensitivity).sum(axis=0)

    def take(self, point: int, count: float) -> None:
        """Count `point` as measured that many more times."""
        gaps = self._gaps[:, point].reshape(self._rival_variance.shape)
        self._chi_square += count * self._sensitivity[:, point, None, None] * gaps
