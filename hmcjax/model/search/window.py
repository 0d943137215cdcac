"""The few spins of one window of frequency, as a small least-squares problem.

A spin is a row of: detuning, arc, splitting and width. The other spins stay as they are, and only
the points that the window can touch are used.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.engine import Item, select
from hmcjax.model.lines import LINES
from hmcjax.model.product import product
from hmcjax.model.spin_model import Cache, Params, SpinModel
from hmcjax.physics.coherence import depth
from hmcjax.physics.precession import Nucleus, Precession

_ITERATIONS = 7
_DOF = 8.0  # of the loss: what other windows still miss must not dominate
_PROBE = 0.03  # of a dip's width: differences cost no more than derivatives, and compile faster
_LONGEST_STEP = 0.8
_LEAST_GROWTH = -0.85  # of the amplitude, which must keep its sign
_LOG_OCCAM = -4.0  # the share of a dip's area that the posterior of a modest spin fills
_LINE_RANGE_HZ = (3.0, 9000.0)


def mean_square(model: SpinModel, cache: Cache) -> Float[Array, " trace"]:
    return model.data.per_trace((model.residual(cache) * model.data.weight) ** 2) / model.data.count


def search_precision(model: SpinModel, params: Params, cache: Cache) -> Float[Array, " point"]:
    """1/σ², with σ no less than the RMS residual.

    Under the fit's own heavy tails the dips of a missing spin would pass for outliers.
    """
    data, square = model.data, mean_square(model, cache)
    return data.weight**2 / data.per_point(jnp.maximum(square, model.noise(params)[0] ** 2))


class Trial(NamedTuple):
    spins: Float[Array, "spin 4"]
    present: Bool[Array, " spin"]
    site: Int[Array, " spin"]  # which matters only in a tilted field


class Window(NamedTuple):
    model: SpinModel
    isotope: Int[Array, ""]
    precession: Precession
    azimuth: Any
    background: Float[Array, " point"]  # the coherent signal without the window's spins
    above_offset: Float[Array, " point"]
    weight: Float[Array, " point"]  # 1 / σ²
    stiffness: Float[Array, " 2"]  # the precision of the amplitude's factor and of the offset

    @property
    def cell(self) -> Float[Array, " 4"]:
        """The change of each of a spin's numbers that reshapes its dips."""
        resolution = self.model.response.resolution
        line_hz = 1e3 / resolution.duration_ms
        return jnp.append(resolution.dip_khz[self.isotope], jnp.stack([line_hz, line_hz / 3]))

    def tidy(self, spins: Float[Array, "... 4"]) -> Float[Array, "... 4"]:
        """Within the ranges that the prior allows."""
        radius = self.model.response.resolution.radius_khz[self.isotope]
        detuning, arc, splitting, width = jnp.moveaxis(spins, -1, 0)
        splitting = jnp.clip(jnp.abs(splitting), *_LINE_RANGE_HZ)
        return jnp.stack(
            [
                jnp.maximum(detuning, -0.99 * radius),
                jnp.minimum(jnp.abs(arc), 3.14 * radius),
                splitting,
                jnp.clip(jnp.abs(width), 1.0, 0.49 * splitting),
            ],
            axis=-1,
        )

    def item(self, spins: Float[Array, "... 4"], site: Array) -> Item:
        resolution = self.model.response.resolution
        a_par, a_perp = resolution.couplings(spins[..., 0], spins[..., 1], self.isotope)
        isotope = jnp.full(a_par.shape, self.isotope, jnp.int32)
        item = {"site": site, "isotope": isotope, "a_par_khz": a_par, "a_perp_khz": a_perp}
        if self.model.spin.lines is None:
            return item
        return item | {name: jnp.log(spins[..., 2 + n]) for n, name in enumerate(LINES)}

    def dips(self, spins: Float[Array, "... 4"], site: Array) -> Float[Array, "... point"]:
        resolution, spins = self.model.response.resolution, spins[..., None, :]
        a_par, a_perp = resolution.couplings(spins[..., 0], spins[..., 1], self.isotope)
        item = {"site": site[..., None], "a_par_khz": a_par, "a_perp_khz": a_perp}
        nucleus: Nucleus = self.model.spin.nucleus(item, self.azimuth)
        split = nucleus._replace(splitting_hz=spins[..., 2], width_hz=spins[..., 3])
        return depth(split, self.precession)

    def misfit(self, residual: Array) -> Array:
        return (_DOF + 1) / 2 * jnp.log(1 + self.weight * residual**2 / _DOF).sum(axis=-1)

    def precision(self, residual: Array) -> Array:
        return (_DOF + 1) * self.weight / (_DOF + self.weight * residual**2)

    def refitted(self, coherent: Array, rows: Float[Array, "trial point"]) -> tuple[Array, Array]:
        """How well `coherent` times each row would fit, and the best changes of the readout for it.

        Until the strongest spin is in, the amplitude and the offset can stand in for each other,
        and may be far off. By their present values, the right spin's dips would look too deep.
        """
        weighted = self.weight * coherent
        mean, overlap = jnp.stack([weighted, weighted * self.above_offset]) @ rows.T
        power, points = (weighted * coherent) @ (rows**2).T, self.weight.sum() + self.stiffness[1]
        excess = self.weight @ self.above_offset - mean
        slope = overlap - power - mean * excess / points
        curvature = jnp.maximum(power - mean**2 / points, 0) + self.stiffness[0]
        growth = jnp.maximum(slope / curvature, _LEAST_GROWTH)
        gain = overlap - 0.5 * (power - excess**2 / points)
        gain += growth * (slope - 0.5 * growth * curvature)
        return gain, jnp.stack([growth, (excess - growth * mean) / points], axis=1)

    def log_worth(self, trial: Trial, count: Array) -> Float[Array, ""]:
        """Roughly the prior odds of these spins, each known as well as a dip allows."""
        spin, cell = self.model.spin, self.cell

        def one(numbers: Array, site: Array) -> Array:
            item, blur = self.item(numbers, site), (cell[0] / 2, cell[1] / 2)
            density = spin.by_orbit(*spin.couplings(item), self.isotope, blur).sum()
            worth = jnp.log(count * density * cell[0] * cell[1]).clip(max=2.0) + _LOG_OCCAM
            inside = jnp.abs(jnp.stack(spin.couplings(item))).max() < spin.limit_khz
            if spin.lines is not None:
                edges = jnp.log(jnp.maximum(numbers[2] + 0.15 * cell[2] * jnp.array([-1, 1]), 1))
                worth += jnp.log(jnp.diff(spin.lines.share_below(edges, self.isotope))[0] + 1e-4)
                worth -= 2 * jax.nn.softplus(
                    2 * (item[LINES[1]] - spin.lines.width[self.isotope, 0]) - 2
                )
            return jnp.where(inside, worth, -1e6)

        return jnp.where(trial.present, jax.vmap(one)(trial.spins, trial.site), 0.0).sum()

    def polished(self, trial: Trial, readout: Float[Array, " 2"]) -> tuple[Trial, Array, Array]:
        """By Levenberg–Marquardt, with the amplitude and the offset free as far as `stiffness`
        lets them be. Also gives the misfit, and the changes of those two."""
        count, free = trial.present.size, 4 if self.precession.lines == 4 else 2
        probes = _PROBE * self.cell * jnp.eye(free + 1, 4, k=-1)
        alone = jnp.eye(count, dtype=bool)[:, :, None]
        # Each spin has a column for each probe, as joining columns would not vectorise. The spare
        # first ones stand for the amplitude, the offset and the residual.
        column = np.arange(count * (free + 1)).reshape(count, -1)
        of_readout = np.eye(column.size)[column[:2, 0]]
        damping = 2.0 + (self.stiffness - 2.0) @ of_readout
        is_unknown = np.isin(column, [*column[:2, 0], *column[:, 1:].flat]).ravel()

        def iterate(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            spins, readout, best = carry
            dips = self.dips(spins[:, None] + probes, trial.site[:, None])
            rows = 1 - trial.present[:, None, None] * dips
            others = self.background * product(jnp.where(alone, 1.0, rows[:, None, 0]))
            coherent = others[0] * rows[0, 0]
            residual = self.above_offset - readout[1] - (1 + readout[0]) * coherent
            misfit = self.misfit(residual) + 0.5 * self.stiffness @ readout**2
            best = select(misfit < best[1], (spins, misfit, readout), best)
            columns = (1 + readout[0]) / _PROBE * others[:, None] * (rows - rows[:, :1])
            for number, values in zip(column[:, 0], (coherent, 1.0, residual), strict=False):
                columns = jnp.where((column == number)[..., None], values, columns)
            columns = (columns * jnp.sqrt(self.precision(residual))).reshape(column.size, -1)
            sums = columns @ columns.T
            curvature = sums * np.outer(is_unknown, is_unknown)
            curvature += np.eye(column.size) * (damping + 0.01 * curvature)
            pull = (self.stiffness * readout) @ of_readout
            gradient = is_unknown * sums[column[2, 0]] - pull
            step = jnp.nan_to_num(jax.scipy.linalg.solve(curvature, gradient, assume_a="pos"))
            step = step.reshape(column.shape)
            own = step[:, 1:]
            own /= jnp.maximum(1, jnp.abs(own).max(axis=1, keepdims=True) / _LONGEST_STEP)
            spins = self.tidy(spins + self.cell * jnp.pad(own, ((0, 0), (0, 4 - free))))
            return (spins, readout + step[:2, 0], best), None

        start = trial.spins, readout, (trial.spins, jnp.full((), jnp.inf), readout)
        (_, _, (spins, misfit, readout)), _ = jax.lax.scan(iterate, start, length=_ITERATIONS)
        return trial._replace(spins=spins), misfit, readout
