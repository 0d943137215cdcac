"""Where in the whole plane of couplings one more spin would explain the residual."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmcjax.model.resolution import Resolution
from hmcjax.model.search.window import search_precision
from hmcjax.model.spin_model import Cache, Params, SpinModel
from hmcjax.physics.coherence import blurred_depth
from hmcjax.physics.precession import Nucleus

_STRIP = 128  # candidates of one arc, in even steps of the detuning
_PEAKS_PER_STRIP = 8
_MOST_STRIPS = 1024  # one shape for every experiment; a finer grid than this is thinned
_ANGLE_RATIO, _ANGLE_STEP = 1.8, 0.2
# A strong spin lies near the defect, where its axis is rarely this close to the field.
_LEAST_STRONG_ANGLE, _WEAK_REACH_KHZ = 0.03, 400.0
_CROWD_KHZ = 20.0
_DEPTH_RANGE = (0.4, 1.5)  # of a candidate's dips, over the grid's blurred ones


def _strips(resolution: Resolution, limit_khz: float, coarseness: float) -> np.ndarray:
    """Rows of: first detuning, its step, arc, isotope."""
    rows = []
    for isotope, (along, across) in enumerate(np.asarray(resolution.dip_khz)):
        radius = float(resolution.radius_khz[isotope])
        angles = [min(across / radius, 0.25)]
        while (angle := min(angles[-1] * _ANGLE_RATIO, angles[-1] + _ANGLE_STEP)) < np.pi / 2:
            angles.append(angle)
        for angle in angles:
            # A spin that turns more than once cuts a dip as wide as its A⊥.
            step = coarseness * max(0.7 * along, 160 * math.sin(angle) / resolution.tau_us)
            reach = min(limit_khz, max(_WEAK_REACH_KHZ, limit_khz * angle / _LEAST_STRONG_ANGLE))
            sides = (
                (angle, max(-reach, -radius), reach),
                (np.pi - angle, -radius, reach - 2 * radius),
            )
            for turned, low, high in sides:
                firsts = np.arange(low + step / 2, high, _STRIP * step)
                rows += [(first, step, turned * radius, isotope) for first in firsts]
    return np.array(rows)


def log_rarity(detuning: Array) -> Array:
    """Roughly how far the log prior density lies below that in the crowd."""
    return 2 * jnp.log1p(jnp.abs(detuning) / _CROWD_KHZ)


class Peaks(eqx.Module):
    gain: Float[Array, " peak"]  # in log posterior, roughly
    detuning: Float[Array, " peak"]
    spacing: Float[Array, " peak"]
    arc: Float[Array, " peak"]
    isotope: Int[Array, " peak"]


class Grid(eqx.Module):
    """Its dips have no fringes, so it may be coarse wherever dips are wide."""

    strips: Float[Array, "strip 4"]
    count: Int[Array, ""]

    @classmethod
    def of(cls, resolution: Resolution, limit_khz: float) -> "Grid":
        coarseness = 1.0
        while len(strips := _strips(resolution, limit_khz, coarseness)) > _MOST_STRIPS:
            coarseness *= max(1.1, len(strips) / _MOST_STRIPS)
        padded = np.pad(strips, ((0, _MOST_STRIPS - len(strips)), (0, 0)), "edge")
        return cls(padded, np.int32(len(strips)))  # type: ignore[arg-type]

    def peaks(self, model: SpinModel, params: Params, cache: Cache) -> Peaks:
        """Scored by sums over the points, with the amplitude refitted: a strong spin lowers the
        whole trace, and the amplitude will have absorbed that."""
        resolution, residual = model.response.resolution, model.residual(cache)
        coherent = cache.above_offset - residual
        precision = search_precision(model, params, cache)
        power, overlap = precision * coherent**2, precision * coherent * residual
        per_power = ("amplitude" in model.nuisance.inferred) / (power.sum() + 1e-30)
        weights = jnp.stack([power * overlap.sum() * per_power - overlap, power])

        def score(number: Array, found: Array) -> Array:
            first, step, arc, kind = self.strips[number]
            detuning, isotope = first + step * jnp.arange(_STRIP), kind.astype(jnp.int32)
            nuclei = Nucleus(*resolution.couplings(detuning[:, None], arc, isotope))
            depth = blurred_depth(nuclei, model.response.precession(isotope))
            slope, mean = (depth * weights[:, None]).sum(axis=2)
            curvature = (depth * depth * power).sum(axis=1) - mean**2 * per_power + 1e-6
            size = jnp.clip(slope / curvature, *_DEPTH_RANGE)
            gain = size * (slope - 0.5 * size * curvature) - log_rarity(detuning)
            gain = gain.reshape(_PEAKS_PER_STRIP, -1)
            place = gain.argmax(axis=1) + gain.shape[1] * jnp.arange(_PEAKS_PER_STRIP)
            return found.at[number].set(jnp.stack([gain.max(axis=1), first + step * place]))

        nothing = jnp.full((_MOST_STRIPS, 2, _PEAKS_PER_STRIP), -1e6)
        found = jax.lax.fori_loop(0, self.count, score, nothing)
        _, spacing, arc, isotope = jnp.repeat(self.strips, _PEAKS_PER_STRIP, axis=0).T
        gain, detuning = found[:, 0].ravel(), found[:, 1].ravel()
        return Peaks(gain, detuning, spacing, arc, isotope.astype(jnp.int32))
