"""From the sampler's points to the spins' variables in a result, and back. On the host."""

from typing import Any

import jax
import numpy as np

from hmcjax.mcmc.engine import Point, Slots
from hmcjax.model.known import KNOWN
from hmcjax.model.lines import LINES
from hmcjax.model.spin_model import SpinModel
from hmcjax.physics.signal import FRAME_VARIABLES

Draws = dict[str, np.ndarray]
_LINE_VARIABLES = dict(zip(("splitting_hz", "width_hz"), LINES, strict=True))


def _known_draws(model: SpinModel, point: Point) -> dict[str, Any]:
    known = model.known
    assert known is not None
    couplings = known.couplings(point.params)
    draws = {"a_par_khz": couplings[..., 0], "a_perp_khz": np.abs(couplings[..., 1])}
    if known.line_prior is not None:
        z = np.asarray(point.params[KNOWN])
        isotope = np.broadcast_to(known.isotope, z.shape[:-1]).ravel()
        on_device = jax.tree.map(jax.numpy.asarray, known)
        lines = jax.jit(jax.vmap(on_device.lines))(z.reshape(-1, 4), isotope)
        draws |= {n: np.exp(lines[log]).reshape(z.shape[:-1]) for n, log in _LINE_VARIABLES.items()}
    return draws | {"site": -1, "isotope": known.isotope}


def spin_draws(model: SpinModel, point: Point, site: np.ndarray, table_size: int) -> Draws:
    """For points with any leading axes. Known spins come first, and a site past `table_size` is
    off the lattice."""
    slots, spin = point.slots, model.spin
    held = np.asarray(slots.mask)
    a_par, a_perp = spin.couplings(slots.values)
    reals = {"a_par_khz": a_par, "a_perp_khz": a_perp}
    if model.response.resolution.unsigned and "a_par_khz" in slots.values:
        reals["a_par_khz"] = np.abs(a_par)
    reals |= {n: np.exp(slots[log]) for n, log in _LINE_VARIABLES.items() if log in slots.values}
    if spin.frames is not None:
        bearing, *in_plane = np.asarray(spin.frames)[:, site]
        reals |= zip(FRAME_VARIABLES, (np.degrees(bearing), *in_plane), strict=True)
    draws = {name: np.where(held, values, np.nan).astype(float) for name, values in reals.items()}
    of_site = np.asarray(spin.orbits.isotope)[np.asarray(spin.orbits.of_site)[site]]
    isotope = slots.values.get("isotope", of_site)
    draws["site"] = np.where(held & (site < table_size), site, -1).astype(np.int32)
    draws["isotope"] = np.where(held, isotope, 0).astype(np.int32)
    if model.known is not None:
        shape = (*held.shape[:-1], model.known.isotope.size)
        for name, first in _known_draws(model, point).items():
            first = np.broadcast_to(first, shape).astype(draws[name].dtype)
            draws[name] = np.concatenate([first, draws[name]], axis=-1)
    return {"k": np.isfinite(draws["a_par_khz"]).sum(axis=-1, dtype=np.int32), **draws}


def _sites(model: SpinModel, draws: Draws) -> np.ndarray:
    """For a spin off the lattice, the member of its isotope's broad orbit with its bearing."""
    orbits, site = jax.tree.map(np.asarray, model.spin.orbits), draws["site"]
    broad = np.flatnonzero(orbits.size)[-model.spin.isotopes :][draws["isotope"]]
    turns = np.nan_to_num(draws.get("bearing_deg", 0.0)) / 360
    member = np.round(turns * orbits.size[broad]).astype(int) % orbits.size[broad]
    return np.where(site < 0, orbits.members[orbits.first[broad] + member], site)


def point_of(model: SpinModel, draws: Draws) -> Point:
    """The inverse of `spin_draws`, for flat draws with their nuisance parameters. What they lack,
    such as splittings, starts from a typical value."""
    params, known, count = model.nuisance.coordinates(draws), model.known, len(draws["k"])
    first = 0 if known is None else known.isotope.size
    if known is not None and known.priors:
        couplings = np.stack([draws["a_par_khz"], draws["a_perp_khz"]], axis=-1)[:, :first]
        z = (couplings - np.asarray(known.centre)) / np.where(
            known.spread > 0, known.spread, np.inf
        )
        params[KNOWN] = np.pad(z, ((0, 0), (0, 0), (0, known.priors[KNOWN].shape[1] - 2)))
    names = {"a_par_khz", "a_perp_khz", "site", "isotope", "bearing_deg", *_LINE_VARIABLES}
    own = {name: draws[name][:, first:] for name in names & draws.keys()}
    held = np.isfinite(own["a_par_khz"])
    if {"site", "a_par_khz"} <= model.spin.vacant.keys():
        own["site"] = _sites(model, own)
    own |= {log: np.log(own[name]) for name, log in _LINE_VARIABLES.items() if name in own}
    shape, filled = (count, model.prior.capacity), held.sum(axis=1, dtype=np.int32)
    values = {name: np.full(shape, value) for name, value in model.spin.vacant.items()}
    for name in values.keys() & own.keys():
        values[name][np.arange(shape[1]) < filled[:, None]] = own[name][held]
    rank = np.broadcast_to(np.arange(shape[1], dtype=np.int32), shape)
    return Point(Slots(values, rank, filled), params | model.spin.carried(count))  # type: ignore[arg-type]
