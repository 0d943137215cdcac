"""A round of the search: score the whole plane, then refit one window after another."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from hmcjax.mcmc.engine import Point, Search, open_uniform, select
from hmcjax.model.search.grid import Grid
from hmcjax.model.search.refit import Anchor, dip_width_khz, numbers_of, refit
from hmcjax.model.spin_model import Cache, SpinModel

_LEAST_GAIN = 2.0


class WindowSearch(Search):
    """Half of the windows lie at the grid's best peaks, and half at spins already found."""

    grid: Grid
    windows: Int[Array, ""]  # in a round
    share: float  # of warm-up; the rest lets the draws forget the optimum
    rounds_per_chunk: float

    @classmethod
    def of(cls, model: SpinModel, windows: int, share: float, rounds: int) -> "WindowSearch":
        grid = Grid.of(model.response.resolution, model.spin.limit_khz)
        return cls(grid, np.int32(windows), share, float(rounds))  # type: ignore[arg-type]

    def rounds(self, progress: float) -> int:
        return int(self.rounds_per_chunk) if progress < self.share else 0

    def improve(self, key: PRNGKeyArray, point: Point, target: SpinModel) -> Point:
        cache = target.evaluate(point)[1]
        peaks, resolution = self.grid.peaks(target, point.params, cache), target.response.resolution

        def one_window(number: Array, carry: tuple[Point, Cache, Array]) -> tuple:
            point, cache, gain = carry
            own_key, refit_key = jax.random.split(jax.random.fold_in(key, number))
            slots, best = point.slots, jnp.argmax(gain)
            peak = Anchor(
                *(x[best] for x in (peaks.detuning, peaks.spacing, peaks.arc, peaks.isotope))
            )

            numbers, isotopes = numbers_of(target, point), target.spin.isotope(slots.values)
            turn = jnp.minimum(numbers[:, 1] / resolution.dip_khz[isotopes, 1], 2.0)
            slot = jnp.argmax(slots.mask * turn**2 / -jnp.log(open_uniform(own_key, turn.shape)))
            width = dip_width_khz(target, numbers[slot, 1], isotopes[slot])
            found = Anchor(numbers[slot, 0], width, numbers[slot, 1], isotopes[slot])

            at_peak = ((number % 2 == 0) & (gain[best] > _LEAST_GAIN)) | (slots.count == 0)
            reach = dip_width_khz(target, peak.arc, peak.isotope) + peak.spacing + peaks.spacing
            tried = at_peak & (jnp.abs(peaks.detuning - peak.detuning) < reach)
            anchor = select(at_peak, peak, found)
            return *refit(target, point, cache, anchor, refit_key), jnp.where(tried, 0.1, 1) * gain

        return jax.lax.fori_loop(0, self.windows, one_window, (point, cache, peaks.gain))[0]
