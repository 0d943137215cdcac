"""Births from a distribution that warm-up learns.

The items that come and go are the marginal ones, such as the faintest peaks. They lie in a corner
of the prior, which a birth from the prior seldom finds.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hmcjax.errors import InputError
from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.coordinates import Chart
from hmcjax.mcmc.distributions import Categorical, Distribution
from hmcjax.mcmc.move import Context
from hmcjax.mcmc.prior import ItemPrior
from hmcjax.mcmc.slots import Item
from hmcjax.mcmc.state import Proposal, select
from hmcjax.mcmc.target import Target

FROM_PRIOR = 0.25  # the share of births that still come from the prior, and so reach anywhere
LOGISTIC_SD = math.pi / 3**0.5
WIDENING = 1.2  # beyond the spread of the accepted items, or the proposal would keep narrowing
PRIOR_JUMPS = 3  # the weight, in accepted jumps, of what a rung has to go on beside its own


def _chart(prior: ItemPrior) -> Chart:
    parts = sorted(prior.parts.items())
    return Chart({name: part for name, part in parts if not isinstance(part, Categorical)})


class _Mixture(ItemPrior):
    """The prior, or for the continuous values a logistic distribution in each free coordinate."""

    prior: ItemPrior
    centre: Array
    width: Array

    @property
    def parts(self) -> dict[str, Distribution]:
        return self.prior.parts

    @property
    def uniforms(self) -> int:
        return 1 + self.prior.uniforms + self.centre.size

    def draw(self, uniform: Array) -> Item:
        chart, own = _chart(self.prior), uniform[1 + self.prior.uniforms :]
        item = self.prior.draw(uniform[1 : 1 + self.prior.uniforms])
        learned = chart.value(self.centre + self.width * jnp.log(own / (1 - own)))
        return select(uniform[0] < FROM_PRIOR, item, item | chart.unpacked(learned))

    def standardised(self, item: Item) -> Array:
        chart = _chart(self.prior)
        return (chart.coordinate(chart.packed(item)) - self.centre) / self.width

    def log_prob(self, item: Item) -> Array:
        chart, distance = _chart(self.prior), jnp.abs(self.standardised(item))
        logistic = -distance - 2 * jax.nn.softplus(-distance) - jnp.log(self.width)
        learned = jnp.sum(logistic - chart.log_slope(chart.packed(item)))
        learned += self.prior.log_prob({n: v for n, v in item.items() if n not in chart.parts})
        learned = jnp.where(jnp.isnan(learned), -jnp.inf, learned)  # an item on its bound
        return jnp.logaddexp(
            math.log(FROM_PRIOR) + self.prior.log_prob(item), math.log(1 - FROM_PRIOR) + learned
        )


class AdaptiveBirth(BirthDeath):
    """`BirthDeath` whose births, on each rung, come to resemble the items that were born and died
    there in warm-up. A quarter still come from the prior.

    Args:
        tries: Candidates for each birth, as in `BirthDeath`.
    """

    def _source_uniforms(self, target: Target) -> int:
        return 1 + target.prior.item.uniforms + _chart(target.prior.item).width

    def _source(self, context: Context, target: Target) -> _Mixture:
        metric = self.initial_metric(target) if context.metric is None else context.metric
        return _Mixture(target.prior.item, *metric)

    def _can_be_born(self, target: Target, item: Item) -> Bool[Array, ""]:
        # A whole tail of the logistic rounds onto a bound, and no density describes that. Such
        # births would be accepted too often, and would teach warm-up to make still more of them.
        chart = _chart(target.prior.item)
        return jnp.isfinite(chart.coordinate(chart.packed(item))).all()

    def _measurement(self, source: Any, item: Item) -> Array:
        rows = jnp.nan_to_num(jnp.clip(source.standardised(item), -20, 20))
        return jnp.stack([jnp.ones_like(rows), rows], -1)[:, None]

    def check(self, target: Target) -> None:
        super().check(target)
        if all(isinstance(part, Categorical) for part in target.prior.item.parts.values()):
            raise InputError("AdaptiveBirth needs a continuous slot parameter. Use BirthDeath.")

    def initial_metric(self, target: Target) -> tuple[Array, Array]:
        """The centre and the width in each free coordinate, at first those of the prior."""
        centre, spread = _chart(target.prior.item).centre_and_spread()
        return centre, spread / math.log(9)

    def measure(self, proposal: Proposal, accepted: Bool[Array, ""]) -> Array:
        return jnp.where(accepted, proposal.measurement, 0.0)

    def empty_moments(self, target: Target) -> Array:
        return jnp.zeros((_chart(target.prior.item).width, 2, 2))

    def adapted_metric(self, metric: Any, moments: Any, gain: float) -> Any:
        """Cold rungs accept few jumps, so each starts from the estimate of the next hotter one."""
        centre, width = metric
        means, variances = centre.copy(), (LOGISTIC_SD * width / WIDENING) ** 2
        for rung in reversed(range(len(centre))):
            (jumps, first), (_, second) = np.moveaxis(moments[rung], 0, -1)
            near = [rung, min(rung + 1, len(centre) - 1)]
            offset = (means[near].mean(0) - centre[rung]) / width[rung]
            square = variances[near].mean(0) / width[rung] ** 2 + offset**2
            mean = (first + PRIOR_JUMPS * offset) / (jumps + PRIOR_JUMPS)
            square = (second + PRIOR_JUMPS * square) / (jumps + PRIOR_JUMPS)
            means[rung] = centre[rung] + width[rung] * mean
            variances[rung] = width[rung] ** 2 * np.maximum(square - mean**2, 1e-2)
        wanted = WIDENING * np.sqrt(variances) / LOGISTIC_SD
        return centre + gain * (means - centre), width + gain * (wanted - width)
