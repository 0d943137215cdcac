"""Split, merge and reshape pairs of spins, in many windows of frequency at once.

A weak dip's depth goes as the square of the arc, so a pair with detunings u₁, u₂ and arcs b₁, b₂
looks like one spin (u, b) with

    b₁ = b cos θ,  b₂ = b sin θ,  u₁ = u + δ sin²θ,  u₂ = u − δ cos²θ.

The Jacobian of (u, b, θ, δ) → ordered pair is b. A split draws θ uniformly. It draws δ from a
Cauchy distribution, or takes it from the spin's splitting: that turns the two lines of one spin
into two spins, and the merge turns them back. Every other splitting and width is kept or drawn
from its prior, and so cancels. A change stays in its window, so no window sees another's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.engine import Context, Point, Slots, reflect, select, uniform_index
from hmcjax.model.lines import LINES
from hmcjax.model.moves.changes import Changes, Proposer
from hmcjax.model.moves.local import jitter
from hmcjax.model.spin_model import SpinModel

_UNIFORMS = 18
_CROWDED_KHZ = 12.0  # half of a natural bath's spins have a smaller detuning, and so do the windows
_TINY = 1e-30


def _pick(weights: Float[Array, " slot"], uniform: Array) -> Int[Array, ""]:
    running = jnp.matmul(weights, np.tri(weights.size).T, precision=jax.lax.Precision.HIGHEST)
    return jnp.sum(running < uniform * running[-1], dtype=jnp.int32)


def _pair_change(
    model: SpinModel,
    slots: Slots,
    place: tuple[Array, Array],
    inside: Bool[Array, " slot"],
    uniform: Float[Array, " uniform"],
) -> tuple[Changes, Float[Array, " 2"]]:
    """The change in one window, and the detunings that it proposes."""
    spin, resolution, (detunings, arcs) = model.spin, model.response.resolution, place
    kind = uniform_index(uniform[0], 4)
    split, merge, afresh = kind == 0, kind == 1, (kind == 3) & (uniform[1] < 0.5)
    by_lines = (kind < 2) & (uniform[1] < 0.3) & (spin.lines is not None)
    count, isotopes = inside.sum(), spin.isotope(slots.values)
    first = _pick(1.0 * inside, uniform[2])
    isotope = isotopes[first]
    reach = resolution.dip_khz[isotope, 0] * 10 ** (1.5 * uniform[3] - 0.75)
    others = inside & (isotopes == isotope) & (jnp.arange(slots.capacity) != first)

    def nearness(gap: Array) -> Array:
        return 1 / (1 + (gap / reach) ** 2)

    weights = jnp.where(others, nearness(detunings - detunings[first]), 0.0)
    second = _pick(weights, uniform[4])
    index = jnp.stack([first, second])
    goes, comes = jnp.stack([inside[first], ~split & others[second]]), jnp.stack([True, ~merge])
    possible = goes[0] & (split | goes[1])
    old = slots.get(index)

    b_1, b_2 = arcs[first], jnp.where(split, 0.0, arcs[second])
    b, angle, gap = jnp.hypot(b_1, b_2), jnp.arctan2(b_2, b_1), detunings[first] - detunings[second]
    centre = detunings[first] - gap * b_2**2 / b**2
    step = jitter(jnp.ones(()), uniform[5], uniform[6:8])
    new_angle = reflect(angle + step[0], jnp.zeros(()), jnp.asarray(jnp.pi / 2))
    new_angle = jnp.where(split | afresh, uniform[6] * jnp.pi / 2, jnp.where(merge, 0.0, new_angle))
    drawn_gap = reach * jnp.tan(jnp.pi * (uniform[7] - 0.5))
    new_gap = jnp.where(split | afresh, drawn_gap, gap + reach * step[1])
    log_gap = jnp.log(nearness(jnp.where(split, new_gap, gap)) / (jnp.pi * reach))

    lines = {}
    if spin.lines is not None:
        gap_per_hz = 2 * resolution.line_khz_per_hz
        own_gap = jnp.sign(drawn_gap) * gap_per_hz * jnp.exp(old[LINES[0]][0])
        new_gap = jnp.where(by_lines & split, own_gap, new_gap)
        size = jnp.abs(jnp.where(split, new_gap, gap)) + _TINY
        log_splitting = jnp.log(size / gap_per_hz)
        log_own = spin.lines.log_prob_splitting(log_splitting, isotope) - jnp.log(2 * size)
        log_gap = jnp.where(by_lines, log_own, log_gap)
        drawn = jax.vmap(spin.draw_lines, (None, 0))(isotope, uniform[8:12].reshape(2, 2))
        redrawn = afresh | (split & jnp.stack([by_lines, True]))
        joined = spin.lines.with_width(log_splitting, isotope, uniform[9])
        lines = {name: jnp.where(redrawn, drawn[name], old[name]) for name in LINES}
        lines = select(by_lines & merge, joined, lines)

    cosine, sine = jnp.cos(new_angle), jnp.sin(new_angle)
    moved = centre + new_gap * jnp.stack([sine**2, -(cosine**2)]), b * jnp.stack([cosine, sine])
    couplings = resolution.couplings(*moved, isotope)
    new = jax.vmap(spin.placed, (0, 0, None, 0))(*couplings, isotope, uniform[12:].reshape(2, 3))
    log_ratio = jnp.where(comes, resolution.log_area(*moved, isotope), 0.0).sum()
    before = resolution.log_area(detunings[index], arcs[index], isotope)
    log_ratio -= jnp.where(goes, before, 0.0).sum()

    # The chances of picking the ordered pair, before and after, and of making it by a split.
    rest = others & (split | (jnp.arange(slots.capacity) != second))
    rivals = jnp.where(rest, nearness(detunings - moved[0][0]), 0.0).sum()
    log_before = jnp.log(weights[second] / (weights.sum() * count))
    log_after = jnp.log(nearness(new_gap) / ((nearness(new_gap) + rivals) * (count + split)))
    log_split = log_gap + jnp.log(2 / (jnp.pi * b * (count - merge)))
    log_ratio += jnp.where(merge, log_split, log_after) - jnp.where(split, log_split, log_before)
    log_ratio += jnp.where(afresh, jnp.log(nearness(gap) / nearness(new_gap)), 0.0)
    halves = jnp.full(2, jnp.where(possible, log_ratio / 2, -jnp.inf))
    return Changes(index, goes, new | lines, comes, halves, goes | comes, goes & False), moved[0]


class Pairs(Proposer):
    """In each window, a quarter of the steps split, a quarter merge, and the rest reshape."""

    paired = True

    def uniforms(self, target: SpinModel, lanes: int) -> int:
        return 1 + _UNIFORMS * (lanes // 2)

    def changes(self, context: Context, point: Point, target: SpinModel, lanes: int) -> Changes:
        slots, spin, windows = point.slots, target.spin, lanes // 2

        def window(detuning: Array) -> Array:
            share = 0.5 * detuning / (jnp.abs(detuning) + _CROWDED_KHZ) + context.uniform[0]
            return jnp.floor(windows * share).astype(jnp.int32) % windows

        isotopes = spin.isotope(slots.values)
        place = target.response.resolution.straighten(
            slots.values["a_par_khz"], slots.values["a_perp_khz"], isotopes
        )
        number = jnp.arange(windows)[:, None]
        changes, detunings = jax.vmap(_pair_change, (None, None, None, 0, 0))(
            target,
            slots,
            place,
            slots.mask & (window(place[0]) == number),
            context.uniform[1:].reshape(windows, -1),
        )
        leaves = changes.comes & (window(detunings) != number)
        changes = changes._replace(log_ratio=jnp.where(leaves, -jnp.inf, changes.log_ratio))
        return jax.tree.map(lambda by_window: by_window.T.ravel(), changes)
