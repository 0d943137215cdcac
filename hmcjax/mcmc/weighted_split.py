"""Splits and merges that keep the total weight and the weighted mean of everything else.

Where items overlap, a birth from the prior spoils the fit and is refused, while a split leaves the
prediction unchanged to first order (Richardson and Green, J. R. Stat. Soc. B 59, 731, 1997).

An item (w, x), a share u and a gap δ give (u w, x − (1 − u) δ) and ((1 − u) w, x + u δ), with x in
free coordinates, where the Jacobian is |w|. A merge picks the first item at random, and the second
in proportion to q, the density of δ. So the Hastings term of a split from k items is

    k / (k + 1) · |Jacobian| / Σ q(x_j − x_first),

summed over the k other items after the split.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hmcjax.errors import InputError
from hmcjax.mcmc.coordinates import Coordinates
from hmcjax.mcmc.distributions import Categorical
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.state import Proposal, State, select
from hmcjax.mcmc.target import Target

FIRST_GAP = 0.2  # of the prior's spread
PRIOR_JUMPS = 3  # the present gap counts as this many accepted jumps when it is adapted


class WeightedSplit(Move):
    """Split one item into two that share its weight, or merge two into one.

    Warm-up adapts, on each rung, how far apart the two are put.

    Args:
        weight: The slot parameter that adds up when two items coincide, such as a peak's height.
    """

    weight: str = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"WeightedSplit({self.weight})"

    def _others(self, target: Target) -> Coordinates:
        return Coordinates(target.prior, [n for n in target.prior.item.parts if n != self.weight])

    def uniforms(self, target: Target) -> int:
        return 4 + self._others(target).charts[""].width

    def check(self, target: Target) -> None:
        parts = target.prior.item.parts
        if self.weight not in parts or parts[self.weight].shape:
            raise InputError(f"{self.name} must name a slot parameter that is one number.")
        discrete = any(isinstance(part, Categorical) for part in parts.values())
        if discrete or len(parts) < 2 or target.prior.capacity < 2:
            raise InputError(
                f"{self.name} needs two or more slots, whose values are all continuous and include "
                "more than the weight. Use SplitMerge."
            )

    def initial_metric(self, target: Target) -> Array:
        """The median size of the gap in each coordinate."""
        return FIRST_GAP * self._others(target).spreads()[""]

    def empty_moments(self, target: Target) -> Array:
        width = 1 + self._others(target).charts[""].width
        return jnp.zeros((1, width, width))

    def measure(self, proposal: Proposal, accepted: Bool[Array, ""]) -> Array:
        return jnp.where(accepted, proposal.measurement, 0.0)

    def adapted_metric(self, metric: Any, moments: Any, gain: float) -> Any:
        jumps, log_excess = moments[:, 0, 0, :1], moments[:, 0, 0, 1:]
        return metric * np.exp(gain * log_excess / (jumps + PRIOR_JUMPS))

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        slots, uniform, chart = state.point.slots, context.uniform, self._others(target).charts[""]
        width = self.initial_metric(target) if context.metric is None else context.metric
        up, here = uniform[0] < 0.5, slots.pick(uniform[1])
        values = chart.packed(slots.values)
        places = chart.coordinate(values)
        fresh = width * jnp.tan(math.pi * (uniform[4:] - 0.5))  # Cauchy: gaps vary widely

        def log_gap_density(gap: Array) -> Array:
            return -jnp.log(math.pi * width * (1 + (gap / width) ** 2)).sum(-1)

        gaps = places - places[here] + jnp.where(up, (1 - uniform[3]) * fresh, 0)
        others = slots.mask & (jnp.arange(slots.capacity) != here)
        log_near = jnp.where(others, log_gap_density(gaps), -jnp.inf)
        log_new = jnp.where(up, log_gap_density(fresh), -jnp.inf)
        largest = jnp.maximum(log_near.max(), log_new)
        totals = jnp.cumsum(jnp.exp(log_near - largest))
        log_total = largest + jnp.log(totals[-1] + jnp.exp(log_new - largest))
        partner = jnp.sum(totals < uniform[2] * totals[-1], dtype=jnp.int32)
        there = jnp.where(up, slots.vacancy(), partner)

        weights = slots[self.weight]
        total = weights[here] + jnp.where(up, 0, weights[there])
        share = jnp.where(up, uniform[3], weights[here] / total)
        gap = jnp.where(up, fresh, gaps[there])
        # The first child, or in a merge the parent, and the second child.
        steps = jnp.stack([jnp.where(up, share - 1, 1 - share), share])[:, None] * gap
        new, log_growth = chart.shifted(values[here], steps)
        log_jacobian = chart.log_slope(values[jnp.where(up, here, there)])
        log_jacobian += jnp.where(up, log_growth.sum(0), -log_growth[0])
        larger_count = slots.count + up
        log_up = log_jacobian.sum() + jnp.log(jnp.abs(total) * (1 - 1 / larger_count)) - log_total

        possible = (larger_count > 1) & (larger_count <= slots.capacity) & (up | others[there])
        possible &= (share > 0) & (share < 1) & jnp.isfinite(log_up)
        first = chart.unpacked(new[0]) | {self.weight: jnp.where(up, share, 1) * total}
        second = chart.unpacked(new[1]) | {self.weight: (1 - share) * total}
        second = select(up, second, slots.get(there))
        point = state.point.with_slots(
            slots.update(here, first).update(there, second).occupy(there, up)
        )
        log_ratio = jnp.where(possible, jnp.where(up, log_up, -log_up), -jnp.inf)
        measurement = jnp.append(1.0, jnp.log(jnp.abs(gap / width) + 1e-3))[None, None]
        return Proposal(point, log_ratio, (here, there), measurement=measurement)
