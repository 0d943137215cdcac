"""A step for many spins at once, each on its own terms: a small one, or a jump to another mode."""

from itertools import accumulate

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hmcjax.mcmc.engine import Context, Item, Point, select, uniform_index
from hmcjax.model.lines import LINES
from hmcjax.model.moves.changes import Changes, Proposer, smallest
from hmcjax.model.resolution import Resolution
from hmcjax.model.spin_model import SpinModel

_UNIFORMS = 15
# The shares of jumps of the arc, to an alias, of the lines, of steps of the lines, and of jumps by
# a fringe, by the number of lines that the sequence resolves. The rest are steps of the couplings.
_SHARES = {1: (0.1, 0.04, 0.02), 2: (0.08, 0.03, 0.1, 0.03), 4: (0.08, 0.01, 0.2, 0.17, 0.08)}
_LEAST_ATTENTION, _LEAST_REACH_KHZ = 0.1, 1.0
_FRINGE_IN_DIPS = 2.0  # fringes lie about 1 / Nτ apart, and a dip's half-width is half of that


def logistic(uniform: Array) -> Array:
    """A symmetric variable with a standard deviation near 1."""
    return 0.55 * jnp.log(uniform / (1 - uniform))


def _log_logistic(value: Array) -> Array:
    size = jnp.abs(value) / 0.55
    return -size - 2 * jnp.log1p(jnp.exp(-size))


def _visibility(
    model: SpinModel, clarity: Array, arc: Array, isotope: Array
) -> tuple[Array, Array]:
    """Roughly a lone spin's signal over its noise, and the angle by which the sequence turns it."""
    resolution = model.response.resolution
    radius = resolution.radius_khz[isotope]
    turn = jnp.minimum(arc, jnp.pi * radius - arc) / resolution.dip_khz[isotope, 1]
    in_dips = jnp.minimum(1.0, 2 * jnp.maximum(turn, 1.0) / resolution.pulses)
    return clarity * jnp.sqrt(in_dips) * jnp.minimum(turn**2 / 2, 1.0), turn


def _step_khz(
    model: SpinModel, clarity: Array, size: Array, detuning: Array, arc: Array, isotope: Array
) -> Float[Array, " 2"]:
    """`size` times how well a lone spin's detuning and arc would be known.

    A faint spin is held by the prior alone, which changes over about the size of its couplings.
    """
    visibility, turn = _visibility(model, clarity, arc, isotope)
    across = jnp.sqrt(jnp.minimum(1.0, turn**2 + 4 / (2 + clarity)))
    seen = model.response.resolution.dip_khz[isotope] * jnp.stack([1.0, across]) / (1 + visibility)
    return jnp.minimum(size * seen, _LEAST_REACH_KHZ + 0.4 * (jnp.abs(detuning) + jnp.abs(arc)))


def _alias(
    resolution: Resolution, detuning: Array, arc: Array, isotope: Array, uniform: Array
) -> tuple[Array, Array]:
    """Another place with the same dips. Each map is its own inverse, or has it as likely.

    Past a right angle a spin's frequency counts as negative. In those terms the aliases of the τ
    step are evenly spaced, and the mirror image has the opposite sum of frequencies.
    """
    radius = resolution.radius_khz[isotope]
    obtuse, opposite = arc > jnp.pi / 2 * radius, jnp.pi * radius - arc
    frequency = jnp.where(obtuse, -1, 1) * (radius + detuning)
    order = uniform_index(uniform, 5) - 2
    new = jnp.where(order == 0, -frequency - 2 * radius, frequency + order * resolution.alias_khz)
    return jnp.abs(new) - radius, jnp.where((new < 0) == obtuse, arc, opposite)


def _step(
    model: SpinModel, clarity: Array, scale: Array, old: Item, uniform: Float[Array, " uniform"]
) -> tuple[Item, Array, Array, Array]:
    """The new spin, its `log_ratio` and `weighed`, and whether it is a small step."""
    spin, resolution = model.spin, model.response.resolution
    isotope, normal = spin.isotope(old), logistic(uniform[2:4])
    detuning, arc = resolution.straighten(old["a_par_khz"], old["a_perp_khz"], isotope)
    shares = _SHARES[model.response.precessions[0].lines] if spin.lines else _SHARES[1][:2]
    kind = sum((1 * (uniform[0] > edge) for edge in accumulate(shares)), jnp.zeros((), int))
    rescales, aliases, small = kind == 0, kind == 1, kind == len(shares)

    # Overlapping dips blur a spin by an unknown factor, so the size ranges over a decade.
    size = scale * 10 ** (uniform[1] - 0.3)
    here = _step_khz(model, clarity, size, detuning, arc, isotope)
    step = jnp.where(small, here * normal, 0.0)
    stretch = jnp.where(rescales, 0.5 * normal[1], 0.0)
    if shares is _SHARES[4]:
        # Over so long a sequence a dip has many fringes, and fits nearly as well one fringe along.
        hops, fringes = kind == 4, 2.0 * (uniform[6] < 0.5) - 1
        hop = _FRINGE_IN_DIPS * resolution.dip_khz[isotope, 0] * (fringes + 0.15 * normal[0])
        step, stretch = step.at[0].add(hops * hop), stretch + hops * 0.03 * normal[1]
    lines: Item = {}
    log_ratio = jnp.zeros(())
    if spin.lines is not None:
        redraws, fresh = kind == 2, spin.draw_lines(isotope, uniform[4:6])
        reach = jnp.where(
            (kind == 3) & ~small, jnp.stack([30 ** -uniform[1], 4 ** -uniform[4]]), 0.0
        )
        stepped = {name: old[name] + reach[n] * normal[n] for n, name in enumerate(LINES)}
        lines = select(redraws & (uniform[14] < 0.8), fresh, stepped)
        log_ratio = spin.log_lines(lines, isotope) - spin.log_lines(old, isotope)
        log_ratio = jnp.where(redraws, 0.0, log_ratio)
        # With new lines, or now and then the same, either the centre stays or one line does.
        # The depth may need to change too.
        signs = 2.0 * (uniform[6:8] < 0.5) - 1
        offset = signs @ jnp.exp(jnp.stack([lines[LINES[0]], old[LINES[0]]]))
        step = step.at[0].add(redraws * (uniform[8] < 0.5) * offset * resolution.line_khz_per_hz)
        stretch += redraws * (uniform[9] < 0.6) * 0.2 * normal[1]
    moved = detuning + step[0], arc * jnp.exp(stretch) + step[1]
    if not resolution.unsigned:
        moved = select(aliases, _alias(resolution, detuning, arc, isotope, uniform[1]), moved)
    there = _step_khz(model, clarity, size, moved[0], jnp.abs(moved[1]), isotope)
    hastings = _log_logistic(step / there) - _log_logistic(normal) + jnp.log(here / there)
    log_ratio += jnp.where(small, hastings.sum(), stretch)
    log_ratio += resolution.log_area(*moved, isotope) - resolution.log_area(detuning, arc, isotope)

    a_par, a_perp = resolution.couplings(*moved, isotope)
    if resolution.unsigned:
        a_par = jnp.where(aliases, -a_par, a_par)
    new = spin.placed(a_par, a_perp, isotope, uniform[10:13]) | lines
    if spin.frames is None:
        return new, log_ratio, jnp.asarray(True), small
    # In a tilted field the site shapes the dips, so most steps keep it.
    stays = uniform[13] < 0.7
    new["site"] = jnp.where(stays, old["site"], new["site"])
    log_ratio += jnp.where(stays, spin.log_on_site(new) - spin.log_on_site(old), 0.0)
    return new, log_ratio, ~stays, small


class Walk(Proposer):
    """Each lane moves one spin. If there are more spins, those that the data can see are preferred.

    Each spin gets a key, uniform from 0 to 1 / attention, and the smallest keys move. A step keeps
    its key, whose density joins the ratio.
    """

    def uniforms(self, target: SpinModel, lanes: int) -> int:
        return target.prior.capacity + _UNIFORMS * lanes

    def changes(self, context: Context, point: Point, target: SpinModel, lanes: int) -> Changes:
        slots, params = point.slots, point.params
        amplitude, noise = (target.nuisance.value(name, params) for name in ("amplitude", "noise"))
        clarity = 0.3 * jnp.sqrt(
            context.beta * jnp.sum(target.data.count * (amplitude / noise) ** 2)
        )

        def attention(item: Item) -> Array:
            # A⊥ stands in for the arc, which spares an arc tangent for every slot.
            isotope = target.spin.isotope(item)
            arc = jnp.minimum(item["a_perp_khz"], target.response.resolution.radius_khz[isotope])
            visibility = _visibility(target, clarity, jnp.abs(arc), isotope)[0]
            return _LEAST_ATTENTION + visibility / (3 + visibility)

        keys = context.uniform[: slots.capacity] / attention(slots.values)
        key, index = smallest(jnp.where(slots.mask, keys, jnp.inf), lanes)
        moves, old = key < jnp.inf, slots.get(index)
        new, log_ratio, weighed, small = jax.vmap(_step, (None, None, None, 0, 0))(
            target,
            clarity,
            context.scale,
            old,
            context.uniform[slots.capacity :].reshape(lanes, -1),
        )
        log_ratio += jnp.log(attention(new) / attention(old))
        log_ratio = jnp.where(moves & (key * attention(new) < 1), log_ratio, -jnp.inf)
        return Changes(index, moves, new, moves, log_ratio, weighed, moves & small)
