"""How well a set of points tells each candidate spin from its absence and from its rivals.

With v the doubt of each candidate and Δχ² the distance between two explanations, what remains
unknown is taken to be

    H = Σ_c v_c log(1 + Σ_r (v_r / v_c) · overlap(Δχ²_cr)),

where r runs over the other candidates and over "no spin", whose v is the `absence` of c. By the
chain rule the information about a bath is a sum over its spins, each given those before it. H is
averaged over the two ends of that sum, the `stage`: the first spin to be found, and the last.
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
    """The last row of `depths` is "no spin"."""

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


def _rival_doubts(belief: Belief) -> Float[np.ndarray, "candidate candidate+1"]:
    """v_r for each candidate and explanation. Its own entry is v_c."""
    doubts = np.empty((belief.doubt.size, belief.doubt.size + 1), np.float32)
    doubts[:, :-1], doubts[:, -1] = belief.doubt, belief.absence
    return doubts


def remaining_bits(belief: Belief, chi_square: np.ndarray) -> float:
    odds = (_rival_doubts(belief) * _overlap(chi_square)).sum(axis=-1, dtype=float) / belief.doubt
    return float(np.mean(np.log2(np.maximum(odds, 1)) @ belief.doubt))


def no_separation(belief: Belief) -> np.ndarray:
    return np.zeros((2, belief.doubt.size, belief.doubt.size + 1), np.float32)


def expected_bits(belief: Belief, experiment: Experiment) -> tuple[float, float]:
    """What is unknown now, and how much of that the points are expected to settle."""
    chi_square = no_separation(belief)
    before = remaining_bits(belief, chi_square)
    for start in range(0, len(experiment), _POINTS_PER_BLOCK):
        block = Experiment(*(v[start : start + _POINTS_PER_BLOCK] for v in _columns(experiment)))
        chi_square += Responses.of(belief, block).chi_square(np.ones(len(block)))
    return before, before - remaining_bits(belief, chi_square)


def _columns(experiment: Experiment) -> tuple[np.ndarray, ...]:
    return experiment.tau_us, experiment.pulses, experiment.field_gauss, experiment.transition


class Contest:
    """The worth of each point of a pool, updated as points are taken from it.

    Only each candidate's absence and its closest rivals are followed, so that a step is one small
    matrix product. The threat from the others is held at its starting value.
    """

    def __init__(self, belief: Belief, chi_square: np.ndarray, pool: Responses) -> None:
        doubt, rival_doubts = belief.doubt, _rival_doubts(belief)
        threats = rival_doubts * _overlap(chi_square)
        own = np.arange(doubt.size)
        share = (threats / threats.sum(axis=-1, keepdims=True)).sum(axis=0)
        share[own, own], share[:, -1] = -1, np.inf
        kept = min(_RIVALS + 1, doubt.size)
        rivals = np.argpartition(-share, kept - 1, axis=1)[:, :kept]
        followed = threats[:, own[:, None], rivals].sum(axis=-1)
        depths = pool.depths.astype(np.float32)

        self._doubt, self._sensitivity = doubt, pool.sensitivity
        self._rival_doubt = rival_doubts[own[:, None], rivals]
        self._others = np.maximum(threats.sum(axis=-1) - followed, doubt)
        self._chi_square = chi_square[:, own[:, None], rivals].astype(float)
        gaps = depths[:-1, None] - depths[rivals]
        self._gaps = (gaps * gaps).reshape(rivals.size, -1)

    def worth(self) -> Float[np.ndarray, " point"]:
        """The rate at which H falls as each point is added, up to a common factor."""
        total = self._others + (self._rival_doubt * _overlap(self._chi_square)).sum(axis=-1)
        pull = (self._doubt / total)[..., None] * self._rival_doubt
        pull = (pull * _overlap_slope(self._chi_square)).reshape(2, -1)
        scale = pull.max(axis=1, keepdims=True) + 1e-300
        rows = np.maximum(pull / scale, 1e-15).astype(np.float32)
        rates = np.stack([row @ self._gaps for row in rows])
        return (scale * rates * self._sensitivity).sum(axis=0)

    def take(self, point: int, count: float) -> None:
        gaps = self._gaps[:, point].reshape(self._rival_doubt.shape)
        self._chi_square += count * self._sensitivity[:, point, None, None] * gaps
