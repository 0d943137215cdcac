"""Trials of a model at draws from its prior, by which the default schedule chooses its moves.

A wrong answer costs speed only: every move is exact on any model.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from hmcjax.mcmc.coordinates import Coordinates, Steps, continuous_parameters
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.starts import log_densities, scattered_points
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.target import Target

TRIALS = 64
HALVINGS = 16
ROUNDING = 1e-4  # of the log density, allowing for float32 sums over many points


@eqx.filter_jit
def _gradients(target: Target, points: Point, steps: Steps) -> tuple[Array, Steps]:
    """The log-likelihood and any joint prior, and their gradient, at `steps` from each point."""

    def log_density(step: Steps, point: Point) -> Array:
        moved = Coordinates(target.prior).moved(point, step)[0]
        return target.evaluate(moved)[0] + target.prior.log_joint(moved)

    return jax.vmap(jax.value_and_grad(log_density))(steps, points)


# Run a few hundred times on small arrays, so optimising it would take longer than it saves.
_quick_gradients = eqx.filter_jit(  # type: ignore[call-overload]
    lambda *arguments: _gradients(*arguments),
    compiler_options={"xla_backend_optimization_level": 0},
)


def _trial_inputs(target: Target) -> tuple[Point, dict[str, np.ndarray]]:
    shapes = Coordinates(target.prior).shapes
    points = scattered_points(target.prior, np.random.default_rng(0), TRIALS)
    return points, {group: np.zeros((TRIALS, *shape)) for group, shape in shapes.items()}


def has_gradient(target: Target) -> bool:
    """Whether JAX can differentiate the model at all. A callback or a `while_loop` prevents it."""
    try:
        eqx.filter_eval_shape(_gradients, target, *_trial_inputs(target))
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _is_smooth(target: Target, points: Point, direction: dict[str, np.ndarray]) -> bool:
    """Whether the gradient accounts for the change along a line from each point.

    Each line is halved again and again, towards the part that the gradient explains least. What
    is left unexplained then vanishes if the function is smooth, and is its jump if it is not.
    """

    def at(place: np.ndarray) -> np.ndarray:
        steps = {group: place[:, None, None] * rows for group, rows in direction.items()}
        value, gradient = jax.device_get(_quick_gradients(target, points, steps))
        slope = sum(np.where(d != 0, gradient[g] * d, 0).sum((1, 2)) for g, d in direction.items())
        return np.stack([place, value, slope])

    def unexplained(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.abs(end[1] - start[1] - (end[0] - start[0]) * (start[2] + end[2]) / 2)

    start, end = at(np.zeros(TRIALS)), at(np.ones(TRIALS))
    finite = np.isfinite(start[1])
    if np.sum(finite & np.isnan(start[2])) > finite.sum() / 2:
        return False
    for _ in range(HALVINGS):
        middle = at((start[0] + end[0]) / 2)
        lower = unexplained(start, middle) > unexplained(middle, end)
        start, end = np.where(lower, start, middle), np.where(lower, middle, end)
    left = unexplained(start, end)
    jumps = np.isfinite(left) & (left > ROUNDING * (np.abs(start[1]) + 10))
    return bool(jumps.sum() <= TRIALS // 16)


def smooth_parameters(target: Target) -> list[str]:
    """The continuous parameters in which the model is differentiable, and has no jumps."""
    known, coordinates = continuous_parameters(target.prior), Coordinates(target.prior)
    if not known or not has_gradient(target):
        return []
    (points, zeros), rng = _trial_inputs(target), np.random.default_rng(1)
    spreads, smooth = jax.device_get(coordinates.spreads()), []
    for label, (group, name, _) in known.items():
        columns = coordinates.charts[group].columns[name]
        direction = {key: rows.copy() for key, rows in zeros.items()}
        line = direction[group][..., columns]
        line[...] = rng.normal(0, 0.5, line.shape) * spreads[group][columns]
        with np.errstate(all="ignore"):
            smooth += [label] if _is_smooth(target, points, direction) else []
    return smooth


def additive_weight(target: Target, kind: str) -> str | None:
    """The value of an item that adds up when two items coincide, if there is one."""
    prior = target.prior.by_kind[kind]
    parts = prior.item.parts
    continuous = [n for g, n, _ in continuous_parameters(target.prior).values() if g == kind]
    if len(parts) < 2 or len(continuous) < len(parts) or prior.capacity < 2:
        return None
    points = scattered_points(target.prior, np.random.default_rng(0), TRIALS)
    slots = points.of(kind)

    def log_likelihood(name: str, *shares: float) -> np.ndarray:
        """With copies of the first item, each of which has a share of its value of `name`."""
        values: Any = {key: np.repeat(v[:, :1], v.shape[1], 1) for key, v in slots.values.items()}
        values[name][:, : len(shares)] *= shares
        copies = Slots(values, slots.rank, np.full_like(slots.count, len(shares)))  # type: ignore
        return np.asarray(log_densities(target, points.with_kind(kind, copies))[1])

    def changes(first: np.ndarray, second: np.ndarray) -> float:
        finite = np.isfinite(first)
        return float(np.sum(finite & ~np.isclose(first, second, 1e-5, 1e-4)) / max(finite.sum(), 1))

    for name in (name for name in continuous if not parts[name].shape):
        if changes(log_likelihood(name, 1.0), log_likelihood(name, 0.3, 0.7)) < 0.1:
            return name
    return None
