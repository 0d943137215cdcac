"""The prior on a spin's splitting and width, both held as logarithms of Hz."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmcjax.mcmc.engine import Item
from hmcjax.physics.sites import Isotope
from hmcjax.physics.splittings import LOG_SPLITTING_EDGES, line_statistics

LINES = ("log_splitting", "log_width")
_FIRST, _STEP = float(LOG_SPLITTING_EDGES[0]), float(np.diff(LOG_SPLITTING_EDGES)[0])
_LOG_2 = float(np.log(2))


class LinePrior(eqx.Module):
    """The splitting has the lattice's histogram. The log width is logistic, and is cut off at half
    the splitting: beyond that the same four lines have another description."""

    below: Float[Array, "isotope edge"]  # the probability of a smaller splitting
    log_density: Float[Array, "isotope bin"]
    width: Float[Array, "isotope 2"]  # the logistic's centre and scale

    @classmethod
    def of(cls, isotopes: tuple[Isotope, ...]) -> "LinePrior":
        shares, width = line_statistics(isotopes)
        below = np.pad(shares.cumsum(axis=1), ((0, 0), (1, 0)))
        return cls(below, np.log(shares / _STEP), width * [1, np.sqrt(3) / np.pi])  # type: ignore

    def _place(self, log_splitting: Array) -> tuple[Array, Array]:
        place = (log_splitting - _FIRST) / _STEP
        return place, jnp.clip(jnp.floor(place), 0, self.log_density.shape[1] - 1).astype(jnp.int32)

    def log_prob_splitting(self, log_splitting: Array, isotope: Array) -> Array:
        place, number = self._place(log_splitting)
        inside = (place >= 0) & (place <= self.log_density.shape[1])
        return jnp.where(inside, self.log_density[isotope, number], -jnp.inf)

    def share_below(self, log_splitting: Array, isotope: Array) -> Array:
        return self.below[isotope, self._place(log_splitting)[1]]

    def _reduced(self, log_width: Array, isotope: Array) -> Array:
        return (log_width - self.width[isotope, 0]) / self.width[isotope, 1]

    def log_prob_width(self, item: Item, isotope: Array) -> Array:
        largest = item["log_splitting"] - _LOG_2
        z, scale = self._reduced(item["log_width"], isotope), self.width[isotope, 1]
        density = -z - 2 * jax.nn.softplus(-z) - jnp.log(scale)
        density += jax.nn.softplus(-self._reduced(largest, isotope))
        return jnp.where(item["log_width"] <= largest, density, -jnp.inf)

    def log_prob(self, item: Item, isotope: Array) -> Array:
        own = self.log_prob_splitting(item["log_splitting"], isotope)
        return own + self.log_prob_width(item, isotope)

    def with_width(self, log_splitting: Array, isotope: Array, uniform: Array) -> Item:
        """That splitting, and a width drawn for it."""
        largest = log_splitting - _LOG_2
        share = uniform * jax.nn.sigmoid(self._reduced(largest, isotope))
        log_width = self.width[isotope, 0] + self.width[isotope, 1] * jnp.log(share / (1 - share))
        return {"log_splitting": log_splitting, "log_width": jnp.minimum(log_width, largest)}

    def draw(self, isotope: Array, uniform: Float[Array, " 2"]) -> Item:
        below = self.below[0] if len(self.below) == 1 else self.below[isotope]
        number = jnp.sum(below[1:-1] < uniform[0], dtype=jnp.int32)
        within = (uniform[0] - below[number]) / (below[number + 1] - below[number])
        log_splitting = _FIRST + _STEP * (number + jnp.clip(within, 0.001, 0.999))
        return self.with_width(log_splitting, isotope, uniform[1])
