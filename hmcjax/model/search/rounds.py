"""A round of the search: score the whole plane, then refit one window after another."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from hmcjax.mcmc.engine import Point, Search, open_uniform, select
from hmcjax.model.hints import BROAD_HINTS, FOUND_HINTS, HINTS, Hints
from hmcjax.model.moves.changes import smallest
from hmcjax.model.search.adoption import adopt
from hmcjax.model.search.grid import Grid, Peaks, log_rarity
from hmcjax.model.search.narrow_dips import with_narrow_dips
from hmcjax.model.search.refit import Anchor, dip_width_khz, numbers_of, refit, refit_uniforms
from hmcjax.model.search.window import mean_square
from hmcjax.model.spin_model import Cache, SpinModel

_LEAST_GAIN = 2.0
_FIRST_ROUNDS, _FIRST_ROUNDS_IF_FINE, _ROUNDS_PER_CHUNK = 6, 9, 3
_LAST_ADOPTION = 0.85  # of warm-up
# In log-likelihood. No prior odds of a few spins make up for it, and many spins add as much again
# by chance.
_LOST_BY, _LOST_BY_IF_FINE = 30.0, 60.0
# Behind the median, which is no lucky draw, twice the usual spread shows a trap of one spin.
# Among fine dips, adoption frees those.
_OUTVOTED_BY = 10.0
# The place in its list that each hint takes: the n-th gets a share of about 1/n.
_RANKS = np.geomspace(1, 12, FOUND_HINTS // 2).astype(int) - 1


class WindowSearch(Search):
    """Half of the windows lie at the grid's best peaks, and half at spins already found."""

    grid: Grid
    windows: Int[Array, ""]  # in a round
    share: float  # of warm-up; the rest lets the draws forget the optimum
    # With many narrow dips the moves cannot find a factor's, and every ensemble is trapped in some
    # window. Only then do ensembles adopt single windows from each other.
    fine: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: SpinModel, windows: int, share: float, fine: bool) -> "WindowSearch":
        grid = Grid.of(model.response.resolution, model.spin.limit_khz)
        return cls(grid, np.int32(windows), share, fine)  # type: ignore[arg-type]

    def rounds(self, progress: float) -> int:
        # Sampling between the rounds helps only once the strong spins are in.
        if progress == 0:
            return _FIRST_ROUNDS_IF_FINE if self.fine else _FIRST_ROUNDS
        return _ROUNDS_PER_CHUNK if progress < self.share else 0

    def shares(self, progress: float) -> bool:
        # Ensembles first search alone, and at the end have time to drift apart again.
        return self.share / 2 <= progress < _LAST_ADOPTION

    @property
    def lost_by(self) -> tuple[float, float]:
        # Such a fit has bent its readout and its noise, so no one window would look better to it.
        return (_LOST_BY_IF_FINE, np.inf) if self.fine else (_LOST_BY, _OUTVOTED_BY)

    @property
    def adopts(self) -> bool:
        return self.fine

    def adopt(self, point: Point, other: Point, target: SpinModel) -> Point:
        with jax.default_matmul_precision("highest"):
            return adopt(target, point, other)

    def improve(self, keys: PRNGKeyArray, points: Point, target: SpinModel) -> Point:
        def begin(key: PRNGKeyArray, point: Point) -> tuple[Point, Cache, Peaks]:
            cache = target.evaluate(point)[1]
            if self.fine and target.sharp_names:
                own_key = jax.random.fold_in(key, self.windows)
                point, cache = with_narrow_dips(target, point, cache, own_key)
            return point, cache, self.grid.peaks(target, point.params, cache)

        # The loop stands outside the map over replicas, where JAX traces it only once.
        def each_replica(number: Array, carry: tuple[Point, Cache, Array]) -> tuple:
            return jax.vmap(partial(_one_window, target, number))(keys, peaks, *carry)

        # An accelerator's products are otherwise too coarse for normal equations.
        with jax.default_matmul_precision("highest"):
            points, caches, peaks = jax.vmap(begin)(keys, points)
            start = points, caches, peaks.gain
            points, caches, _ = jax.lax.fori_loop(0, self.windows, each_replica, start)
        # Else the noise of the worse fit would hide the next spins, and let the last ones melt.
        noise = jnp.sqrt(jax.vmap(partial(mean_square, target))(caches))
        points = Point(points.slots, target.nuisance.with_noise_below(points.params, noise))
        if HINTS not in points.params:
            return points
        found = jax.vmap(partial(_hints, target))(points, peaks)
        return points.with_params(**{HINTS: points.params[HINTS].at[:, BROAD_HINTS:].set(found)})


def _one_window(
    model: SpinModel,
    number: Array,
    key: PRNGKeyArray,
    peaks: Peaks,
    point: Point,
    cache: Cache,
    gain: Array,
) -> tuple[Point, Cache, Array]:
    """`gain` is that of the peaks, lowered where they have been tried."""
    slots, best = point.slots, jnp.argmax(gain)
    needed = slots.capacity + refit_uniforms(model)
    uniform = open_uniform(jax.random.fold_in(key, number), (needed,))
    by_slot, rest = jnp.split(uniform, [slots.capacity])
    peak = Anchor(*(x[best] for x in (peaks.detuning, peaks.spacing, peaks.arc, peaks.isotope)))

    numbers, isotopes = numbers_of(model, point), model.spin.isotope(slots.values)
    turn = jnp.minimum(numbers[:, 1] / model.response.resolution.dip_khz[isotopes, 1], 2.0)
    slot = jnp.argmax(slots.mask * turn**2 / -jnp.log(by_slot))
    width = dip_width_khz(model, numbers[slot, 1], isotopes[slot])
    found = Anchor(numbers[slot, 0], width, numbers[slot, 1], isotopes[slot])

    at_peak = (number % 2 == 0) & (gain[best] > _LEAST_GAIN) | (slots.count < 2)
    reach = dip_width_khz(model, peak.arc, peak.isotope) + peak.spacing + peaks.spacing
    tried = at_peak & (jnp.abs(peaks.detuning - peak.detuning) < reach)
    anchor = select(at_peak, peak, found)
    return *refit(model, point, cache, anchor, rest), jnp.where(tried, 0.1, 1) * gain


def _hints(model: SpinModel, point: Point, peaks: Peaks) -> Hints:
    """At the residual's best peaks, and at the spins whose loss would be hardest to undo: those
    far out with a small A⊥."""
    slots, numbers, count = point.slots, numbers_of(model, point), int(_RANKS.max()) + 1

    def take_best(gain: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(gain)
        same = jnp.abs(peaks.detuning - peaks.detuning[best]) < 2 * peaks.spacing[best]
        return jnp.where(same, -jnp.inf, gain), best

    # The prior itself proposes spins in the crowd, so rare places lose nothing here.
    best = jax.lax.scan(take_best, peaks.gain + log_rarity(peaks.detuning), length=count)[1][_RANKS]
    rarity = jnp.abs(numbers[:, 0]) / jnp.sqrt(numbers[:, 1] + 1)
    order, rare = (x[_RANKS] for x in smallest(jnp.where(slots.mask, -rarity, jnp.inf), count))
    at_peaks = peaks.detuning[best], peaks.arc[best], peaks.isotope[best]
    at_spins = numbers[rare, 0], numbers[rare, 1], model.spin.isotope(slots.values)[rare]
    both = zip(at_peaks, select(order < jnp.inf, at_spins, at_peaks), strict=True)
    detuning, arc, isotope = (jnp.concatenate(pair) for pair in both)
    a_par, a_perp = model.response.resolution.couplings(detuning, arc, isotope)
    scales = 0.4 * dip_width_khz(model, arc, isotope), 0.2 * a_perp + 0.1
    return jnp.column_stack([a_par, a_perp, *scales, isotope])
