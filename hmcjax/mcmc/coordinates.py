"""Coordinates in which a bounded parameter is free, so that no step leaves its prior's support.

The free coordinate is log(x − low) − log(high − x), or log(x − low) with a lower bound alone, or
else x. Under a LogUniform prior, x and its bounds are first replaced by their logarithms. Steps are
taken from the present value: a round trip through the coordinate would cost float32 its digits.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmcjax.errors import InputError
from hmcjax.mcmc.distributions import Categorical, Distribution, LogUniform
from hmcjax.mcmc.prior import Prior
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.state import Point, qualified

PARAMS = "(params)"  # the group of fixed dimension; each kind of item is another group
LARGEST_DENSE = 100  # a wider group adapts only its diagonal, as matrices cost the width squared

Steps = dict[str, Float[Array, "row width"]]  # by group, with one row for each slot


def _where(condition: np.ndarray, first: Any, second: Any) -> Any:
    """`jnp.where` for a condition known while tracing, which compiles no unused branch."""
    if condition.all() or not condition.any():
        return first if condition.all() else second
    return jnp.where(condition, first, second)


class Chart:
    """The free coordinates of some named values, which lie side by side along the last axis.

    One array for all of them compiles far faster than one for each.
    """

    def __init__(self, parts: dict[str, Distribution]) -> None:
        self.parts, sizes = parts, [math.prod(part.shape) for part in parts.values()]
        edges = np.cumsum([0, *sizes]).tolist()
        self.columns = dict(zip(parts, map(slice, edges, edges[1:]), strict=False))
        self.width: int = edges[-1]
        self._log = np.repeat([isinstance(part, LogUniform) for part in parts.values()], sizes)
        self._low = np.repeat([part.support[0] is not None for part in parts.values()], sizes)
        self._high = np.repeat([part.support[1] is not None for part in parts.values()], sizes)
        self._high &= self._low

    def packed(self, values: dict[str, Array]) -> Float[Array, "... width"]:
        """The named values as one array. Leading axes, such as the slot, are kept."""
        flat = [
            values[name].reshape(*values[name].shape[: values[name].ndim - len(part.shape)], -1)
            for name, part in self.parts.items()
        ]
        return jnp.concatenate(flat, -1)

    def unpacked(self, packed: Float[Array, "... width"]) -> dict[str, Array]:
        """The inverse of `packed`."""
        return {
            name: packed[..., self.columns[name]].reshape(packed.shape[:-1] + part.shape)
            for name, part in self.parts.items()
        }

    def _bound(self, side: int) -> Array:
        bounds = {name: part.support[side] for name, part in self.parts.items()}
        return self.packed(
            {
                name: jnp.broadcast_to(0.0 if end is None else end, self.parts[name].shape)
                for name, end in bounds.items()
            }
        )

    def _gaps(self, value: Array) -> tuple[Array, Array]:
        """The distance to each bound, or 1 where there is none."""
        low, high, one = self._bound(0), self._bound(1), jnp.ones_like(value)
        below = _where(self._log, jnp.log(value / low), value - low)
        above = _where(self._log, jnp.log(high / value), high - value)
        return _where(self._low, below, one), _where(self._high, above, one)

    def coordinate(self, value: Array) -> Array:
        """The free coordinate of `value`."""
        below, above = self._gaps(value)
        return _where(self._low, jnp.log(below / above), value)

    def value(self, coordinate: Array) -> Array:
        """The inverse of `coordinate`."""
        low, high, share = self._bound(0), self._bound(1), jax.nn.sigmoid(coordinate)
        between = _where(self._log, low * (high / low) ** share, low + (high - low) * share)
        return _where(self._high, between, _where(self._low, low + jnp.exp(coordinate), coordinate))

    def log_slope(self, value: Array) -> Array:
        """log |∂value / ∂coordinate|."""
        below, above = self._gaps(value)
        slope = _where(self._high, below * above / (below + above), below)
        return jnp.log(_where(self._log, slope * value, slope))

    def shifted(self, value: Array, step: Array) -> tuple[Array, Array]:
        """`value` after a `step` in its free coordinate, and log |∂new / ∂value|."""
        below, above = self._gaps(value)
        near = _where(self._high, below / (below + above), 0.0)
        far = _where(self._high, above / (below + above), 1.0)
        bounded = _where(self._low, step, jnp.zeros_like(step))
        growth = jnp.exp(bounded)
        share = far + near * growth
        change = _where(self._low, below * far * jnp.expm1(bounded) / share, step)
        # A long step down is measured from the bound, where adding the change would cancel.
        new = jnp.where(bounded < -1, self._bound(0) + below * growth / share, value + change)
        log_change = _where(self._log, change, 0.0)
        new = _where(self._log, value * jnp.exp(log_change), new)
        return new, bounded - 2 * jnp.log(share) + log_change

    def centre_and_spread(self) -> tuple[Float[Array, " width"], Float[Array, " width"]]:
        """The middle and the length of the priors' interquartile ranges, in free coordinates."""
        found = _centre_and_spread(list(self.parts.values()))
        # Outside jit, each operation on a JAX array would be compiled.
        return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), found)


@eqx.filter_jit
def _centre_and_spread(parts: list[Distribution]) -> tuple[Array, Array]:
    chart, shares = Chart({str(n): part for n, part in enumerate(parts)}), jnp.array([0.25, 0.75])
    quartiles = {
        name: part.quantile(shares.reshape(2, *(1,) * len(part.shape)) + jnp.zeros(part.shape))
        for name, part in chart.parts.items()
    }
    low, high = chart.coordinate(chart.packed(quartiles))
    usable = jnp.isfinite(high - low) & (high > low)  # a quartile can underflow
    return jnp.where(usable, (low + high) / 2, 0.0), jnp.where(usable, high - low, 1.0)


def continuous_parameters(prior: Prior) -> dict[str, tuple[str, str, Distribution]]:
    """By the name in the draws: the parameter's group, its name there, and its prior."""
    groups = {kind: own.item.parts for kind, own in prior.by_kind.items()}
    return {
        name if group == PARAMS else qualified(group, name): (group, name, part)
        for group, parts in {PARAMS: prior.params.parts, **groups}.items()
        for name, part in sorted(parts.items())
        if not isinstance(part, Categorical)
    }


class Coordinates:
    """The free coordinates of the parameters `names`, by default all the continuous ones."""

    def __init__(self, prior: Prior, names: Sequence[str] | None = None) -> None:
        known = continuous_parameters(prior)
        if unknown := [name for name in names or () if name not in known]:
            raise InputError(
                f"{', '.join(unknown)} names no continuous parameter. Choose from {list(known)}."
            )
        groups: dict[str, dict[str, Distribution]] = {}
        for label, (group, name, part) in known.items():
            if names is None or label in names:
                groups.setdefault(group, {})[name] = part
        self.charts = {group: Chart(parts) for group, parts in groups.items()}
        self.shapes = {
            group: (1 if group == PARAMS else prior.by_kind[group].capacity, chart.width)
            for group, chart in self.charts.items()
        }

    @property
    def size(self) -> int:
        """The number of coordinates when every slot is filled."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    def unflattened(self, vector: Float[Array, " size"]) -> Steps:
        """`size` numbers, arranged as steps."""
        steps, used = {}, 0
        for group, shape in self.shapes.items():
            steps[group] = vector[used : (used := used + math.prod(shape))].reshape(shape)
        return steps

    def filled(self, point: Point) -> dict[str, Bool[Array, "row 1"]]:
        """Which rows of each group are in use."""
        return {
            group: jnp.ones((1, 1), bool) if group == PARAMS else point.of(group).mask[:, None]
            for group in self.charts
        }

    def moved(self, point: Point, steps: Steps) -> tuple[Point, Float[Array, ""]]:
        """The point after `steps`, and the log Jacobian. Empty slots stay as they are."""
        total, filled = jnp.zeros(()), self.filled(point)
        for group, chart in self.charts.items():
            if group == PARAMS:
                new, log_jacobian = chart.shifted(chart.packed(point.params), steps[group][0])
                point = point.with_params(**chart.unpacked(new))
            else:
                slots = point.of(group)
                old, step = chart.packed(slots.values), jnp.where(filled[group], steps[group], 0)
                new, log_jacobian = chart.shifted(old, step)
                values = slots.values | chart.unpacked(jnp.where(filled[group], new, old))
                point = point.with_kind(group, Slots(values, slots.rank, slots.count))
                log_jacobian = jnp.where(filled[group], log_jacobian, 0)
            total += log_jacobian.sum()
        return point, total

    def spreads(self) -> dict[str, Float[Array, " width"]]:
        """Each coordinate's interquartile range under its prior."""
        return {group: chart.centre_and_spread()[1] for group, chart in self.charts.items()}


def block_shape(width: int) -> tuple[int, int]:
    """The number and size of a metric's blocks: one dense block, or if it is wide a diagonal."""
    return (width, 1) if width > LARGEST_DENSE else (1, width)


def diagonal_blocks(diagonal: Float[Array, " width"]) -> Float[Array, "block size size"]:
    """A diagonal matrix, in blocks."""
    blocks, size = block_shape(diagonal.size)
    return diagonal.reshape(blocks, size, 1) * np.eye(size)


def times(blocks: Float[Array, "block size size"], rows: Float[Array, "row width"]) -> Array:
    """The block-diagonal matrix times each row."""
    split = rows.reshape(len(rows), len(blocks), 1, -1)
    return jnp.sum(blocks * split, axis=-1).reshape(rows.shape)


def matrix_power(matrices: np.ndarray, power: float) -> np.ndarray:
    """A power of symmetric positive matrices, which lie along the last two axes."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[..., -1:])
    return vectors * values[..., None, :] ** power @ vectors.swapaxes(-1, -2)
