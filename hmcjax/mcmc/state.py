"""What one replica is, and what a move may propose for it."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hmcjax.mcmc.slots import Slots

Tree = TypeVar("Tree")


class Point(eqx.Module):
    """A place in parameter space: a set of items, and parameters of fixed dimension."""

    slots: Slots
    params: dict[str, Array]

    def with_slots(self, slots: Slots) -> "Point":
        return Point(slots, self.params)

    def with_params(self, **params: Array) -> "Point":
        return Point(self.slots, {**self.params, **params})

    def params_changed_from(self, old: "Point") -> set[str]:
        """Known while tracing: a parameter that a move left alone is still the same object."""
        return {name for name, value in self.params.items() if value is not old.params[name]}


class State(eqx.Module):
    """A point, with what the target computed there."""

    point: Point
    log_likelihood: Float[Array, ""]
    cache: Any
    correction: Float[Array, ""]  # the costly part of the log-likelihood; see `Target.correction`


class Proposal(eqx.Module):
    """A new point, and log q(old | new) − log q(new | old) + log |Jacobian|.

    The densities are over unordered sets of items, as the prior's is. A `log_ratio` of −inf
    says that the move is impossible from here. The prior and the likelihood are added for you.
    """

    point: Point
    log_ratio: ArrayLike = 0.0
    # The distinct slots that may differ, which saves work. None: any of them.
    touched: tuple[Int[Array, ""], ...] | None = None
    counted: ArrayLike = True  # whether the step counts towards the acceptance rate
    hint: Any = None  # passed on to `Target.reevaluate`


def select(condition: Bool[Array, ""], new: Tree, old: Tree) -> Tree:
    """`new` if `condition`, else `old`, with no work for the leaves that they share."""

    def choose(a: Array, b: Array) -> Array:
        return b if a is b else jnp.where(condition, jnp.asarray(a, b.dtype), b)

    return jax.tree.map(choose, new, old)
