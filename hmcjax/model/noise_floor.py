"""A floor under the inferred noise of several traces, which falls to nothing within warm-up.

Inferred noise takes a trace's misfit for noise. The trace that is fitted first would so gain all
the weight, and freeze the spins that it leaves open before the others could tell them apart.
Tempering does not prevent that, as it scales every trace alike.
"""

from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from hmcjax.model.nuisance import Nuisance


class NoiseFloor(eqx.Module):
    """Levels are on the scale of `Observations`."""

    first: float
    least: float  # the fall is geometric down to about here
    level: Float[Array, ""] | float = 0.0

    @classmethod
    def of(cls, nuisance: Nuisance, misfit: np.ndarray) -> "NoiseFloor | None":
        """From the largest RMS `misfit` of a trace at the start, to the least noise expected."""
        if misfit.size == 1 or "noise" not in nuisance.inferred:
            return None
        least = np.exp(nuisance.centre["noise"] - 2 * nuisance.spread["noise"]).min()
        return cls(float(np.max(misfit / nuisance.unit)), max(float(least), 1e-12))

    def lowered(self, left: Float[Array, ""]) -> "NoiseFloor":
        return replace(self, level=self.least * ((1 + self.first / self.least) ** left - 1))

    def extra_square(self, noise: Float[Array, " trace"]) -> Float[Array, " trace"]:
        """What the floor adds to each point's χ². The noise then fits √(misfit² + level²)."""
        return (self.level / noise) ** 2
