"""Accept or reject many changes of one replica, each with the earlier ones in place.

The two ways here reach the same decisions. A CPU takes the changes in turn, which is the least
arithmetic. An accelerator would launch several kernels for every turn, so it takes them together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.engine import acceptance_odds

REJECTED, ACCEPTED, BROKEN = 0, 1, 2
_TURNS_IN_A_PASS = 4  # of the loop, whose own counting and copying cost as much as a turn
Fit = Callable[[Array], Float[Array, ""]]  # the log-likelihood of a total, up to a constant
Verdict = tuple[Float[Array, " point"], Int[Array, " lane"]]  # the total afterwards, and the fates


class Offers(NamedTuple):
    """If lanes are paired, each of the first half stands for its partner in the second too."""

    ratios: Float[Array, "lane point"]  # the lane's own factor on the total
    growth: Int[Array, " lane"]  # of the number of spins
    margins: Float[Array, " lane"]  # the log ratio, less the log of a uniform number


class Standing(NamedTuple):
    total: Float[Array, " point"]
    spins: Int[Array, ""]
    beta: Float[Array, ""]


def _at(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _fate(margin: Array, beta: Array, old: Array, new: Array) -> Int[Array, "..."]:
    odds = acceptance_odds(margin, beta, old, new)
    return jnp.where(jnp.isnan(odds), BROKEN, ACCEPTED * (odds > 1)).astype(jnp.int32)


def _count_term(log_count: Array, count: Array, growth: Array) -> Array:
    """`log_count` is padded with −inf at both ends."""
    after, before = (log_count.at[k + 1].get(mode="clip") for k in (count + growth, count))
    return jnp.where(growth == 0, 0.0, after - before)


def in_turn(
    fit: Fit, start: Standing, offers: Offers, log_count: Array, paired: Bool[Array, ""]
) -> Verdict:
    lanes, terms = offers.growth.size, jnp.stack([offers.margins, offers.growth], axis=1)

    def one_turn(lane: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Each further array would cost a kernel in every turn, so one vector holds the lanes'
        # fates, then the fit, and then the number of spins.
        total, numbers = carry
        partner = jnp.where(paired, _at(offers.ratios, lane + lanes // 2), 1.0)
        factor, (margin, growth) = _at(offers.ratios, lane) * partner, _at(terms, lane)
        new, old, count = fit(total * factor), numbers[-2], numbers[-1].astype(jnp.int32)
        margin += _count_term(log_count, count, growth.astype(jnp.int32))
        fate, entry = _fate(margin, start.beta, old, new), jnp.arange(lanes + 2)
        changed = jnp.where(entry == lanes, new, count + growth)
        numbers = jnp.where((fate == ACCEPTED) & (entry >= lanes), changed, numbers)
        numbers = jnp.where(entry == lane, fate, numbers)
        return total * jnp.where(fate == ACCEPTED, factor, 1.0), numbers

    size, traced_once = math.gcd(_TURNS_IN_A_PASS, lanes // 2), jax.jit(one_turn)

    def one_pass(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        for turn in range(size):
            carry = traced_once(size * number + turn, carry)
        return carry

    first = jnp.append(jnp.zeros(lanes), jnp.stack([fit(start.total), start.spins]))
    passes = jnp.where(paired, lanes // 2, lanes) // size
    total, last = jax.lax.fori_loop(0, passes, one_pass, (start.total, first))
    return total, last[:lanes].astype(jnp.int32)


def together(
    fit: Fit, start: Standing, offers: Offers, log_count: Array, paired: Bool[Array, ""]
) -> Verdict:
    """Guess every fate, judge each lane with the earlier ones as guessed, and repeat.

    A lane is judged rightly once all before it are, so the only fixed point is the answer of
    `in_turn`. Most changes hardly feel each other, and a few rounds reach it.
    """
    lanes, first_fit = offers.growth.size, fit(start.total)
    number, earlier = jnp.arange(lanes), jnp.tri(lanes, k=-1, dtype=bool)
    ratios = offers.ratios * jnp.where(paired, jnp.roll(offers.ratios, lanes // 2, axis=0), 1.0)

    def judged(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = carry[1] == ACCEPTED
        factors = jnp.where(taken[:-1, None], ratios[:-1], 1.0)
        before = jnp.cumprod(jnp.concatenate([start.total[None], factors]), axis=0)
        new = jax.vmap(fit)(before * ratios)
        latest = jnp.max(jnp.where(earlier & taken, number, -1), axis=1)
        old = jnp.where(latest < 0, first_fit, new[latest])
        count = start.spins + jnp.sum(jnp.where(earlier & taken, offers.growth, 0), axis=1)
        margins = offers.margins + _count_term(log_count, count, offers.growth)
        fates = _fate(margins, start.beta, old, new)
        return carry[1], jnp.where(paired & (number >= lanes // 2), REJECTED, fates)

    guess = jnp.full(lanes, REJECTED, jnp.int32)
    _, fates = jax.lax.while_loop(lambda both: jnp.not_equal(*both).any(), judged, (~guess, guess))
    factors = jnp.where((fates == ACCEPTED)[:, None], ratios, 1.0)
    return start.total * jnp.prod(factors, axis=0), fates
