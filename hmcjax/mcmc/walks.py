"""Random-walk Metropolis–Hastings on continuous and discrete domains."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.coordinates import Chart
from hmcjax.mcmc.distributions import Categorical, Distribution, LogUniform
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.scipy_priors import FromScipy, Integers
from hmcjax.mcmc.slots import uniform_index
from hmcjax.mcmc.state import Proposal, State
from hmcjax.mcmc.target import Target

ONE_DIMENSIONAL_RATE = 0.4


def reflect(value: Array, low: Array, high: Array) -> Array:
    """Fold `value` into [low, high]. Folding keeps a symmetric proposal symmetric."""
    width = high - low
    phase = (value - low) / (2 * width)
    folded = low + 2 * width * jnp.abs(phase - jnp.round(phase))
    return jnp.where((value >= low) & (value <= high), value, folded)


def _one_element(uniform: Float[Array, ""], value: Array) -> Array:
    return jnp.arange(value.size).reshape(value.shape) == uniform_index(uniform, value.size)


class _Walk(Move):
    """Changes the named parameter, or that value of one random item, and holds the rest."""

    parameter: eqx.AbstractVar[str]

    def uniforms(self, target: Target) -> int:
        return 4

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.parameter})"

    def _prior(self, target: Target) -> Distribution:
        known = {**target.prior.item.parts, **target.prior.params.parts}
        if self.parameter not in known:
            raise InputError(f"{self.name} names no parameter. Choose from {sorted(known)}.")
        return known[self.parameter]

    @abc.abstractmethod
    def _moved(self, context: Context, value: Array, prior: Distribution) -> tuple[Array, Array]:
        """The new value and its log Hastings term, from `context.uniform[1:]`."""

    def propose(self, context: Context, state: State, target: Target) -> Proposal:
        point, prior = state.point, self._prior(target)
        if self.parameter in point.params:
            value, log_ratio = self._moved(context, point.params[self.parameter], prior)
            return Proposal(point.with_params(**{self.parameter: value}), log_ratio, touched=())
        index, possible = point.slots.pick(context.uniform[0]), point.slots.count > 0
        value, log_ratio = self._moved(context, point.slots[self.parameter][index], prior)
        moved = point.with_slots(point.slots.update(index, {self.parameter: value}))
        return Proposal(moved, jnp.where(possible, log_ratio, -jnp.inf), (index,), possible)


class RandomWalk(_Walk):
    """A uniform step of one element of a continuous parameter, reflected at its prior's bounds.

    With a `radius` the step is at most that. Without, each rung's step adapts in warm-up, and
    varies at random over two decades to suit sharp and broad items alike. Under a LogUniform
    prior it is then a step in the logarithm, whose Hastings term is new / old. So it is under a
    SciPy prior with a lower bound, and with two bounds it is a step in the logit.
    """

    parameter: str = eqx.field(static=True)
    radius: float | None = None

    @property
    def target_rate(self) -> float | None:
        return ONE_DIMENSIONAL_RATE if self.radius is None else None

    def check(self, target: Target) -> None:
        if isinstance(self._prior(target), Categorical):
            raise InputError(f"{self.parameter} is discrete: use DiscreteWalk, not RandomWalk.")
        if self.radius is not None and not 0 < self.radius < math.inf:
            raise InputError(f"{self.name} needs a finite radius above 0, not {self.radius}.")

    def _moved(self, context: Context, value: Array, prior: Distribution) -> tuple[Array, Array]:
        _, which, direction, size = context.uniform
        step = jnp.where(_one_element(which, value), 2 * direction - 1, 0.0)
        if self.radius is not None:
            step *= self.radius
        else:
            step *= jnp.minimum(context.scale * 100**-size, 4.0)
            if isinstance(prior, LogUniform):
                down, up = jnp.log(prior.low / value), jnp.log(prior.high / value)
                growth = reflect(step * (up - down) / 2, down, up)
                return value * jnp.exp(growth), growth.sum()
            if isinstance(prior, FromScipy):
                chart, step = Chart({"value": prior}), step.ravel()
                moved, log_jacobian = chart.shifted(
                    value.ravel(), step * chart.centre_and_spread()[1]
                )
                return moved.reshape(value.shape), log_jacobian.sum()
            step *= prior.quantile(jnp.asarray(0.75)) - prior.quantile(jnp.asarray(0.25))
        moved = value + step
        return (moved if prior.bounds is None else reflect(moved, *prior.bounds)), jnp.zeros(())


class Redraw(_Walk):
    """A fresh draw of one element from its prior: for an index with no order, or distant modes."""

    parameter: str = eqx.field(static=True)

    def check(self, target: Target) -> None:
        if not self._prior(target).proper:
            raise InputError(f"{self.name} cannot draw from an improper prior. Use RandomWalk.")

    def _moved(self, context: Context, value: Array, prior: Distribution) -> tuple[Array, Array]:
        fresh = prior.quantile(jnp.full(value.shape, context.uniform[2]))
        moved = jnp.where(_one_element(context.uniform[1], value), fresh, value)
        return moved, jnp.sum(prior.log_prob(value) - prior.log_prob(moved))


class DiscreteWalk(_Walk):
    """A step from an index to one of its neighbours, chosen uniformly.

    `neighbours[i]` lists the neighbours of i, padded with −1 or ragged. Indices differ in how
    many they have, so the Hastings term is n(old) / n(new). A step onto an exclusive index that
    is taken is rejected.
    """

    parameter: str = eqx.field(static=True)
    neighbours: Int[Array, "index neighbour"]
    degree: Int[Array, " index"]

    def __init__(self, parameter: str, neighbours: ArrayLike | list[list[int]]) -> None:
        rows = [np.unique(np.asarray(row, dtype=np.int64)) for row in neighbours]  # type: ignore
        rows = [row[row >= 0] for row in rows]
        degree = np.array([row.size for row in rows], dtype=np.int32)
        if not degree.any():
            raise InputError("No index has a neighbour. Give a larger radius or another table.")
        start, end = np.repeat(np.arange(len(rows)), degree), np.concatenate(rows)
        if end.max() >= len(rows):
            raise InputError(f"neighbours has {len(rows)} rows, but lists index {end.max()}.")
        one_way = np.flatnonzero(~np.isin(end * len(rows) + start, start * len(rows) + end))
        if one_way.size:
            raise InputError(
                f"{end[one_way[0]]} is a neighbour of {start[one_way[0]]} but not the other way "
                "round, so the step could not be undone. Make the table symmetric."
            )
        # Each step reads it at random, so the smaller it is the more of it stays in the cache.
        table = np.zeros((len(rows), degree.max()), np.int16 if len(rows) < 2**15 else np.int32)
        table[np.arange(degree.max()) < degree[:, None]] = end
        self.parameter, self.neighbours, self.degree = parameter, table, degree  # type: ignore

    @classmethod
    def within(cls, parameter: str, positions: ArrayLike, radius: float) -> "DiscreteWalk":
        """Neighbours are the other rows of `positions` (index, axis) within `radius`."""
        from scipy.spatial import KDTree

        points = np.asarray(positions, float).reshape(len(positions), -1)  # type: ignore
        if not np.isfinite(points).all():
            raise InputError("A walk within a radius needs a finite position for every index.")
        if not radius > 0:
            raise InputError(f"The radius is {radius}, but must be above zero.")
        near = KDTree(points).query_ball_point(points, radius)
        return cls(parameter, [[j for j in row if j != i] for i, row in enumerate(near)])

    def check(self, target: Target) -> None:
        prior = self._prior(target)
        from_zero = not (isinstance(prior, Integers) and prior.first)
        if not isinstance(prior, Categorical) or prior.size != len(self.degree) or not from_zero:
            raise InputError(
                f"{self.name} has neighbours for {len(self.degree)} indices, so its prior must be "
                f"Categorical({len(self.degree)}), but is {prior}."
            )

    def _moved(
        self, context: Context, value: Int[Array, ""], prior: Distribution
    ) -> tuple[Int[Array, ""], Float[Array, ""]]:
        degree = jnp.asarray(self.degree)
        column = uniform_index(context.uniform[1], degree[value])
        moved = jnp.asarray(self.neighbours)[value, column].astype(jnp.int32)
        return moved, jnp.log(degree[value] / jnp.maximum(degree[moved], 1))
