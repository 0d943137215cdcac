"""Empty a window, fill it again in many ways, and keep the best.

Each restart is aimed at a trap. A⊥ has several modes at one frequency, a split spin can sit one
line off, two close spins pass for two split ones, and one spin passes for several.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmcjax.mcmc.engine import Point, select, uniform_index
from hmcjax.model.lines import LINES
from hmcjax.model.moves.changes import exchanged, smallest, with_rows
from hmcjax.model.moves.walk import logistic
from hmcjax.model.product import product
from hmcjax.model.search.window import Trial, Window, search_precision
from hmcjax.model.spin_model import Cache, SpinModel
from hmcjax.physics.coherence import blurred_depth
from hmcjax.physics.precession import Nucleus

MEMBERS = 3  # the spins taken out of a window; one more than that may go back in
_POINTS, _CANDIDATES = 256, 192
# How likely each restart is to change a spin. The first does nothing, and the next two only add.
_BOLDNESS = (-1.0, 0.0, 0.0, 0.3, 0.4, 0.4, 0.5, 0.5, 0.8, 2.0)
_NEAREST_FIRST = (2.0, 0.8, 0.5, 0.0)
# The chances of a first and a second new spin: where one is wanted, and elsewhere.
_ADDITIONS = np.array([[0.85, 0.35], [0.25, 0.0]])
_OWN_UNIFORMS = 11
_LOCAL_ANGLE = 0.15  # a spin whose axis is tipped further than this lowers the whole trace
_FIXED = 1e12


class Anchor(NamedTuple):
    detuning: Float[Array, ""]
    spacing: Float[Array, ""]  # how well that is known
    arc: Float[Array, ""]
    isotope: Int[Array, ""]


def numbers_of(model: SpinModel, point: Point) -> Float[Array, "slot 4"]:
    """Each slot's spin as `Window` holds it."""
    values, spin = point.slots.values, model.spin
    place = model.response.resolution.straighten(
        values["a_par_khz"], values["a_perp_khz"], spin.isotope(values)
    )
    lines = [jnp.exp(values[name]) if name in values else 0 * place[0] for name in LINES]
    return jnp.stack([*place, *lines], axis=1)


def dip_width_khz(model: SpinModel, arc: Array, isotope: Array) -> Array:
    resolution = model.response.resolution
    sine = jnp.sin(arc / resolution.radius_khz[isotope])
    return jnp.hypot(resolution.dip_khz[isotope, 0], 320 * sine / resolution.tau_us)


def folded(model: SpinModel, detuning: Array, arc: Array, isotope: Array) -> tuple[Array, Array]:
    """The weakest spin with the same dips: the mirror image, or one whose sum of frequencies is
    a third or a fifth as large."""
    radius = model.response.resolution.radius_khz[isotope]
    acute = jnp.minimum(arc, jnp.pi * radius - arc)
    total = jnp.abs(jnp.where(acute < arc, 0.0, 2 * radius) + detuning)
    order = 2 * jnp.floor(total / (4 * radius)) + 1
    return total / order - 2 * radius, acute


def _fresh_lines(window: Window, uniform: Array) -> Float[Array, " 2"]:
    """From the prior, but with the large splittings, which are the ones to find, more often."""
    leaning = jnp.stack([jnp.sqrt(uniform[0]), uniform[1]])
    lines = window.model.spin.draw_lines(window.isotope, leaning)
    return jnp.exp(jnp.stack([lines[name] for name in LINES])) if lines else jnp.zeros(2)


def _candidate(window: Window, anchor: Anchor, old: Trial, uniform: Array) -> tuple[Array, Array]:
    """A spin near the anchor, or near one of the window's spins, and a site for it."""
    model, lines, normal = window.model, _fresh_lines(window, uniform[:2]), logistic(uniform[2:4])
    which = uniform_index(uniform[4], 2 * MEMBERS)
    of_member = (which < MEMBERS) & old.present[which % MEMBERS]
    member = old.spins[which % MEMBERS]
    line = (uniform_index(uniform[10], 4) % 3 - 1) * model.response.resolution.line_khz_per_hz
    detuning = jnp.where(of_member, member[0] + line * member[2], anchor.detuning)
    arc = jnp.where(of_member, jnp.maximum(member[1], window.cell[1]), anchor.arc)
    weakest = folded(model, detuning, arc, anchor.isotope)
    detuning, arc = select(uniform[9] < 0.4, weakest, (detuning, arc))
    reach = jnp.where(of_member, window.cell[0], anchor.spacing / 2) * 6 ** uniform[5]
    detuning += 0.5 * reach * normal[0]
    radius = model.response.resolution.radius_khz[anchor.isotope]
    acute = jnp.minimum(arc, jnp.pi * radius - arc)
    arc += jnp.minimum(acute, 0.3 * radius) * (jnp.exp(0.5 * normal[1]) - 1)
    spin = window.tidy(jnp.append(jnp.stack([detuning, arc]), lines))
    if model.spin.frames is None:
        return spin, jnp.zeros((), jnp.int32)
    return spin, model.spin.draw_site(window.item(spin, which), uniform[6:9])


def _shaken(window: Window, spin: Array, uniform: Array) -> Array:
    """The same dips from another mode: another A⊥, other lines, or one line along."""
    redraws = uniform[0] < (0.5 if window.precession.lines == 4 else 0.15)
    lines = jnp.where(redraws, _fresh_lines(window, uniform[1:3]), spin[2:])
    steps = uniform_index(uniform[3:5], 3) - 1
    offset = (
        steps @ jnp.stack([lines[0], spin[2]]) * window.model.response.resolution.line_khz_per_hz
    )
    stretch = jnp.where(uniform[5] < 0.6, 0.45 * logistic(uniform[6]), 0.0)
    moved = jnp.stack([spin[0] + redraws * offset, spin[1] * jnp.exp(stretch)])
    return window.tidy(jnp.append(moved, lines))


def _restarts(window: Window, anchor: Anchor, old: Trial, uniform: Array) -> tuple[Trial, Array]:
    """The first is the window as it stands. The others keep, shake or drop each of its spins, and
    then take up to two of the candidates that best explain what is left. Each has its readout."""
    own, rest = jnp.split(uniform.reshape(-1, _OWN_UNIFORMS), [_CANDIDATES])
    candidates, sites = jax.vmap(_candidate, (None, None, None, 0))(window, anchor, old, own)
    dips = window.dips(candidates, sites)

    def restart(boldness: Array, uniform: Array) -> tuple[Trial, Array]:
        shaken = jax.vmap(_shaken, (None, 0, 0))(window, old.spins, uniform)
        touched = uniform[:, 7] < boldness * np.array(_NEAREST_FIRST)
        trial = Trial(
            jnp.where(touched[:, None], shaken, old.spins),
            old.present & ~(touched & (uniform[:, 10] < 0.5)),
            old.site,
        )
        rows = 1 - trial.present[:, None] * window.dips(trial.spins, trial.site)
        coherent = window.background * product(rows)
        dropped = trial.present.sum() < old.present.sum()
        readout = jnp.zeros(2)
        for turn, chance in enumerate(jnp.where(dropped | (boldness == 0), *_ADDITIONS)):
            gain, readouts = window.refitted(coherent, 1 - dips)
            best = jnp.argmax(jnp.where(_noise(uniform[turn, 8]) < 0.5, gain, -jnp.inf))
            adds = (boldness >= 0) & (uniform[0, 9] < chance)
            here = adds & (jnp.arange(MEMBERS + 1) == jnp.argmin(trial.present)) & ~trial.present
            trial = Trial(
                jnp.where(here[:, None], candidates[best], trial.spins),
                trial.present | here,
                jnp.where(here, sites[best], trial.site),
            )
            coherent *= 1 - here.any() * dips[best]
            readout = jnp.where(here.any(), readouts[best], readout)
        return trial, readout

    return jax.vmap(restart)(jnp.array(_BOLDNESS), rest.reshape(len(_BOLDNESS), MEMBERS + 1, -1))


def _noise(uniform: Array) -> Array:
    """A number in (0, 1) for each candidate, so that restarts do not all take the same one."""
    return (uniform * 97.0 * (1 + jnp.arange(_CANDIDATES))) % 1.0


def _members(model: SpinModel, point: Point, anchor: Anchor, uniform: Array) -> tuple[Array, Trial]:
    """The slots of the spins whose dips most overlap the anchor's, and those spins."""
    slots, numbers = point.slots, numbers_of(model, point)
    place = jnp.append(numbers[:, 0], anchor.detuning), jnp.append(numbers[:, 1], anchor.arc)
    detunings, arcs = folded(model, *place, anchor.isotope)
    widths = dip_width_khz(model, arcs, anchor.isotope)
    distance = jnp.abs(detunings - detunings[-1]) / (widths + widths[-1] + anchor.spacing)
    # Of two dips that overlap, the one of like width is the likelier to be confused with it.
    distance = (distance + 0.5 * jnp.abs(jnp.log(widths / widths[-1])))[:-1]
    faint = model.response.resolution.dip_khz[anchor.isotope, 1] / (numbers[:, 1] + 1e-6)
    distance = (distance + 0.3) * (0.3 + uniform) * (1 + jnp.minimum(faint, 10.0) ** 2 / 4)
    allowed = slots.mask & (model.spin.isotope(slots.values) == anchor.isotope) & (distance < 5)
    distance, index = smallest(jnp.where(allowed, distance, jnp.inf), MEMBERS + 1)
    present = (distance < jnp.inf) & (jnp.arange(MEMBERS + 1) < MEMBERS)
    return index, Trial(numbers[index], present, slots.values.get("site", slots.rank)[index])


def _windows(
    model: SpinModel,
    point: Point,
    cache: Cache,
    anchor: Anchor,
    old: Trial,
    index: Array,
    uniform: Array,
) -> tuple[Window, Window]:
    """The window on all points, and on those that matter most to it."""
    params, data, resolution = point.params, model.data, model.response.resolution
    own = product(jnp.where(old.present[:, None], cache.rows[index], 1.0))
    inferred = model.nuisance.inferred
    fixed = ["amplitude" not in inferred, "offset" not in inferred or data.count.size > 1]
    whole = Window(
        model,
        anchor.isotope,
        model.response.precession(anchor.isotope, model.axis(params)),
        model.azimuth(params),
        cache.gain * cache.total / own,
        cache.above_offset,
        search_precision(model, params, cache),
        jnp.where(jnp.array(fixed), _FIXED, 1.0),
    )
    if own.size <= _POINTS:
        return whole, whole
    arc = jnp.maximum(anchor.arc, 4 * resolution.dip_khz[anchor.isotope, 1])
    nucleus = Nucleus(*resolution.couplings(anchor.detuning, arc, anchor.isotope))
    touched = blurred_depth(nucleus, whole.precession) + jnp.abs(1 - own)
    need = (jnp.minimum(touched, 0.1) + 0.002) * (data.weight > 0) / uniform
    needs, points = jax.lax.top_k(need, _POINTS)

    # The points left out pin the readout, unless the window's spins reach them too.
    angle = (
        jnp.append(old.spins[:, 1] * old.present, anchor.arc)
        / resolution.radius_khz[anchor.isotope]
    )
    local = jnp.exp(-(jnp.max(jnp.sin(angle) / _LOCAL_ANGLE) ** 2))
    precision = local * whole.precision(model.residual(cache)) * (need < needs[-1])
    pinned = jnp.stack([precision @ (cache.gain * cache.total) ** 2, precision.sum()])

    def at_points(leaf: Any) -> Any:
        return leaf[..., points] if jnp.shape(leaf)[-1:] == own.shape else leaf

    part = jax.tree.map(at_points, whole[2:-1])
    return whole, Window._make((model, anchor.isotope, *part, whole.stiffness + pinned))


def refit_uniforms(model: SpinModel) -> int:
    own = _OWN_UNIFORMS * (_CANDIDATES + len(_BOLDNESS) * (MEMBERS + 1))
    return model.prior.capacity + model.data.signal.size + own


def refit(
    model: SpinModel, point: Point, cache: Cache, anchor: Anchor, uniform: Array
) -> tuple[Point, Cache]:
    """The point and its cache, with the window at `anchor` replaced if that fits better."""
    slots, cuts = point.slots, (point.slots.capacity, point.slots.capacity + cache.total.size)
    by_slot, by_point, rest = jnp.split(uniform, cuts)
    index, old = _members(model, point, anchor, by_slot)
    whole, window = _windows(model, point, cache, anchor, old, index, by_point)
    old = old._replace(spins=window.tidy(old.spins))

    trials, misfits, readouts = jax.vmap(window.polished)(*_restarts(window, anchor, old, rest))
    both = jax.tree.map(lambda new, first: jnp.concatenate([new, first[None]]), trials, old)
    worth = jax.vmap(window.log_worth, (0, None))(both, slots.count + 5.0)
    best = jnp.argmax(jnp.nan_to_num(worth[:-1] - misfits, nan=-jnp.inf))
    new, readout = jax.tree.map(lambda leaf: leaf[best], (trials, readouts))

    items = window.item(new.spins, new.site)
    rows = jax.vmap(model.row_of, (0, 0, None))(items, new.present, point.params)
    own = product(jnp.where(old.present[:, None], cache.rows[index], 1.0))
    total = cache.total / own * product(rows)
    params = model.nuisance.rescaled(point.params, 1 + readout[0], readout[1])
    changed = cache._replace(total=total, gain=cache.gain * (1 + readout[0]))
    changed = changed._replace(above_offset=cache.above_offset - readout[1])
    gain = whole.misfit(model.residual(cache)) - whole.misfit(model.residual(changed))

    moved, source = exchanged(slots, index, old.present, items, new.present)
    count = slots.count + new.present.sum() - old.present.sum()
    better = (gain + worth[best] > worth[-1]) & (count <= slots.capacity) & (readout[0] > -0.9)
    point, cache = select(better, (Point(moved, params), changed), (point, cache))
    rows = with_rows(cache.rows, point.slots, jnp.where(better, source, -1), rows)
    return point, cache._replace(rows=rows)
