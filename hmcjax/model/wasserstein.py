"""The paper's Wasserstein term: how far in τ the model's dips lie from the data's.

Mass is the depth below full coherence, normalised over each trace. The scale
s = Σ depth² / (τ range² / 12) makes s·W₂² about as large as the squared error when the dips are
wholly misplaced. A signal with no dips has its mass spread evenly, and data with none have s = 0.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmcjax.model.nuisance import Nuisance, guess_readout
from hmcjax.model.observations import Observations
from hmcjax.physics.trace import Trace

_MASS_FLOOR = 1e-6  # above float32's rounding, which would otherwise be the mass of a flat signal


def squared_distance(
    tau: Float[Array, " point"], mass: Float[Array, " point"], other: Float[Array, " point"]
) -> Float[Array, ""]:
    """The exact W₂² between two masses on the same points, each normalised here."""
    from ott.geometry.costs import SqEuclidean
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.univariate import quantile_solver

    line = PointCloud(tau[:, None], tau[:, None], cost_fn=SqEuclidean())
    return quantile_solver(LinearProblem(line, mass / mass.sum(), other / other.sum())).ot_costs[0]


class Wasserstein(eqx.Module):
    zeta: float
    tau_us: Float[Array, " point"]
    spans: tuple[tuple[int, int], ...] = eqx.field(static=True)  # of each trace, in the points
    level: Float[Array, " trace"]  # of full coherence, on the scale of `Observations`
    sign: Float[Array, " trace"]
    scale: Float[Array, " trace"]

    @classmethod
    def of(
        cls, zeta: float, traces: Sequence[Trace], data: Observations, nuisance: Nuisance
    ) -> "Wasserstein":
        level, depth = np.transpose([guess_readout(trace) for trace in traces])
        level = (level - nuisance.origin) / nuisance.unit
        if not {"offset", "amplitude"} & set(nuisance.inferred):
            depth = nuisance.centre["amplitude"]
            level = nuisance.centre["offset"] + depth
        trace_of = np.asarray(data.trace_of)
        dips = np.maximum(np.sign(depth)[trace_of] * (level[trace_of] - data.signal), 0)
        spread = np.array([np.ptp(trace.tau_us) ** 2 / 12 or np.inf for trace in traces])
        scale = np.bincount(trace_of, (dips * data.weight) ** 2) / spread
        ends = np.cumsum([len(trace) for trace in traces]).tolist()
        ends[-1] = trace_of.size  # with the padding, so that traces of like length compile once
        tau_us = np.concatenate([trace.tau_us for trace in traces])
        tau_us = np.pad(tau_us, (0, trace_of.size - tau_us.size), "edge")
        spans = tuple(zip([0, *ends[:-1]], ends, strict=True))
        return cls(float(zeta), tau_us, spans, level, np.sign(depth), scale)  # type: ignore

    def log_factor(
        self, data: Observations, model: Float[Array, " point"], noise: Float[Array, " trace"]
    ) -> Float[Array, ""]:
        """−ζ s W₂² / 2σ², summed over the traces."""

        def one_trace(number: int) -> Array:
            # Each has a line of its own. On a shared one, the rounding of a cumulative sum would
            # carry mass to another trace's points, far away.
            own = slice(*self.spans[number])
            signals = jnp.stack([data.signal[own], model[own]])
            dips = self.sign[number] * (self.level[number] - signals)
            masses = jnp.where(data.weight[own] > 0, jnp.maximum(dips, _MASS_FLOOR), 0.0)
            return squared_distance(self.tau_us[own], masses[0], masses[1])

        distances = jnp.stack([one_trace(number) for number in range(len(self.spans))])
        return -0.5 * self.zeta * jnp.sum(self.scale * distances / noise**2)
