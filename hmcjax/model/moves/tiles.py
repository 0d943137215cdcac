"""The heat bath for continuous couplings, on one small grid of candidates at a time.

Each block lays a fresh tile at random, with cells as fine as the experiment's dips, and all
replicas score it. So memory is cells × points, however fine the whole plane would have to be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.schedule import open_uniform
from hmcjax.mcmc.slots import uniform_index
from hmcjax.mcmc.state import Proposal, State
from hmcjax.model.moves.heat_bath import choose, gain_terms, log_count_odds, removes
from hmcjax.model.nuisance import AXIS
from hmcjax.model.priors import draw_index
from hmcjax.model.spin_model import SpinModel

CELLS = 256  # the last one stands for nothing
_HEIGHTS = (8, 16, 32)
_ZOOM = (0.6, 1.8)
_DENSE_KHZ = 15.0


class Tile(NamedTuple):
    isotope: Int[Array, ""]
    corner: Float[Array, " 2"]  # in shift and A⊥
    cell: Float[Array, " 2"]
    height: Int[Array, ""]  # in cells
    depth: Float[Array, "point cell"]
    depth_squared: Float[Array, "point cell"]
    log_prior: Float[Array, " cell"]  # roughly, of a spin anywhere in the cell


def _place(corner: Array, cell: Array, height: Array, number: Array, within: Array) -> Array:
    """The shift and A⊥ of a point `within` a cell."""
    return corner + cell * (jnp.stack(jnp.divmod(number, height), axis=-1) + within)


def _anchor(model: SpinModel, uniform: Float[Array, " 5"]) -> tuple[Array, Array]:
    """A point for the tile to cover, and its isotope.

    A third lie near a site, with strong ones favoured: they are few, and the easiest to see. A
    third lie where spins are dense, and a third at any A∥, for those that the table lacks.
    """
    spin, kind = model.spin, uniform_index(uniform[4], 3)
    strength = jnp.hypot(*spin.centre) + spin.scale[0]
    orbit = draw_index(jnp.where(spin.orbits.weight > 0, strength, 0.0), uniform[:2])
    share = jnp.stack([2 * uniform[2] - 1, uniform[3]])
    dense = _DENSE_KHZ * jnp.tan(share * jnp.arctan(spin.limit_khz / _DENSE_KHZ))
    anywhere = dense.at[0].set(share[0] * spin.limit_khz)
    couplings = jnp.stack([spin.near(orbit, uniform[2:4]), dense, anywhere])[kind]
    return couplings, spin.orbits.isotope[orbit]


class TileHeatBath(Move):
    """Birth, death and relocation among the cells of a tile, to a uniform point of the cell."""

    def uniforms(self, target: SpinModel) -> int:
        return 9

    def prepare(self, key: PRNGKeyArray, target: SpinModel) -> Tile:
        uniform, resolution = open_uniform(key, (9,)), target.response.resolution
        (a_par, a_perp), isotope = _anchor(target, uniform[:5])
        cell = resolution.cell_khz[isotope] * _ZOOM[0] * (_ZOOM[1] / _ZOOM[0]) ** uniform[5]
        height = jnp.array(_HEIGHTS, jnp.int32)[uniform_index(uniform[6], len(_HEIGHTS))]
        size = cell * jnp.stack([CELLS // height, height])
        corner = jnp.stack([resolution.shift(a_par, a_perp, isotope), a_perp]) - size * uniform[7:]
        corner = corner.at[1].max(0.0)

        shift, a_perp = _place(corner, cell, height, jnp.arange(CELLS), jnp.full(2, 0.5)).T
        a_par = resolution.a_par(shift, a_perp, isotope)
        depth = target.response.depths(a_par, a_perp, isotope)
        blur = cell[0] / 3, cell[1] / 3
        density = target.spin.by_orbit(a_par[:, None], a_perp[:, None], isotope, blur).sum(axis=1)
        log_prior = jnp.log(density * cell.prod())
        return Tile(isotope, corner, cell, height, depth, depth**2, log_prior)

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        slots, tile, uniform = state.point.slots, context.shared, context.uniform
        spin, resolution, nothing = target.spin, target.response.resolution, CELLS - 1
        # The tile was computed at the stated field. At this replica's, it lies a little aside.
        field, delay = (target.nuisance.value(name, state.point.params) for name in AXIS)
        corner = tile.corner.at[0].add(-resolution.drift(field, delay, tile.isotope))

        a_par, a_perp = spin.couplings(slots.values)
        column = jnp.floor(
            (resolution.shift(a_par, a_perp, tile.isotope) - corner[0]) / tile.cell[0]
        )
        row = jnp.floor((a_perp - corner[1]) / tile.cell[1])
        cells = column * tile.height + row
        inside = (column >= 0) & (row >= 0) & (row < tile.height) & (cells < nothing)
        inside &= slots.mask
        if len(target.response.precessions) > 1:
            inside &= spin.isotope(slots.values) == tile.isotope
        available = jnp.sum(inside, dtype=jnp.int32)
        removed = removes(uniform[0], available)
        picked = jnp.sum(
            jax.lax.cumsum(inside.astype(jnp.int32)) <= uniform_index(uniform[1], available)
        )
        index = jnp.where(removed, picked, slots.vacancy()).astype(jnp.int32)

        rest = state.cache.total - jnp.where(removed, target.row(state, index), 0)
        linear, square = gain_terms(state, target, rest)
        with jax.default_matmul_precision("highest"):
            gains = linear @ tile.depth + square @ tile.depth_squared
        log_odds = context.beta * gains + tile.log_prior
        log_odds += log_count_odds(target, slots.count - removed)
        old = jnp.where(removed, cells[index], nothing).astype(jnp.int32)
        new, log_ratio = choose(uniform[2:4], log_odds, available - removed, old, tail=16)

        shift, a_perp = _place(corner, tile.cell, tile.height, new, uniform[4:6])
        a_par = resolution.a_par(shift, a_perp, tile.isotope)
        item, added = spin.labelled(a_par, a_perp, tile.isotope, uniform[6:]), new != nothing
        log_area = jnp.log(tile.cell.prod())
        log_ratio += jnp.where(
            removed, spin.log_label(slots.get(index), tile.isotope) - log_area, 0
        )
        log_ratio -= jnp.where(added, spin.log_label(item, tile.isotope) - log_area, 0)
        changes = removed | added
        point = state.point.with_slots(slots.update(index, item).occupy(index, added))
        return Proposal(point, jnp.where(changes, log_ratio, -jnp.inf), (index,), changes)
