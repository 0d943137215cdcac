"""What a lab would otherwise write: greedy multi-start least squares in SciPy.

The model is offset + amplitude · decay · distant bath · ∏ M, of independent nuclei. Each round
ranks a pool of random spins against the residual, refines the best few, adds the winner and refits
all. It ends when the Bayesian information criterion stops falling, and then drops the spins that do
not earn their place. It gives no probabilities, so every spin that it keeps counts as reported.
"""

import time

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from benchmarks.baths import GAMMA_KHZ_PER_GAUSS, modulation

POOL, STARTS, MOST_SPINS = 30_000, 10, 60
POOL_KHZ = (5.0, 1500.0)  # the pool's couplings are even in the logarithm between these
_READOUT = 4  # offset, amplitude, decay rate and the distant bath's strength come before the spins
_STEP_KHZ = 1e-4
_MOST_EVALUATIONS = 20


class Fit:
    """The model of one trace. Its parameters are the readout's, and then each spin's (A∥, A⊥)."""

    def __init__(
        self, tau_us: np.ndarray, signal: np.ndarray, pulses: int, field_gauss: float
    ) -> None:
        self.tau_us, self.signal, self.pulses = tau_us, signal, pulses
        self.larmor_khz = GAMMA_KHZ_PER_GAUSS * field_gauss
        weak = np.column_stack([np.random.default_rng(0).normal(0, 1.5, 200), np.full(200, 1.5)])
        self.exponents = -np.stack([tau_us / tau_us.max(), np.mean(1 - self.each(weak), axis=0)])

    def each(self, spins: np.ndarray) -> np.ndarray:
        """M with shape (spin, point)."""
        return modulation(spins[:, :1], spins[:, 1:], self.larmor_khz, self.tau_us, self.pulses)

    def coherent(self, x: np.ndarray) -> np.ndarray:
        spins = x[_READOUT:].reshape(-1, 2)
        return x[1] * np.exp(x[2:_READOUT] @ self.exponents) * self.each(spins).prod(axis=0)

    def residual(self, x: np.ndarray) -> np.ndarray:
        return x[0] + self.coherent(x) - self.signal

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        spins, coherent = x[_READOUT:].reshape(-1, 2), self.coherent(x)
        each = self.each(spins)
        slopes = np.stack([self.each(spins + step) - each for step in _STEP_KHZ * np.eye(2)], 1)
        by_spin = (slopes / _STEP_KHZ * (coherent / each)[:, None]).reshape(-1, coherent.size)
        readout = [np.ones_like(coherent), coherent / x[1], *(coherent * self.exponents)]
        return np.vstack([*readout, by_spin]).T

    def refit(self, x: np.ndarray) -> np.ndarray:
        options = {"method": "lm", "x_scale": "jac", "max_nfev": _MOST_EVALUATIONS}
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be wild
            return least_squares(self.residual, x, self.jacobian, **options).x

    def criterion(self, x: np.ndarray) -> float:
        points = self.signal.size
        return points * np.log(np.mean(self.residual(x) ** 2)) + x.size * np.log(points)

    def best_addition(self, x: np.ndarray, pool: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The couplings of the best further spin, with the amplitude refitted for each."""
        coherent, wanted = self.coherent(x), self.signal - x[0]
        overlap = table @ (coherent * wanted).astype(table.dtype)
        norm = np.einsum("sp,sp,p->s", table, table, (coherent**2).astype(table.dtype))

        def misfit(spin: np.ndarray) -> np.ndarray:
            shape = coherent * self.each(spin[None])[0]
            return shape * (shape @ wanted) / (shape @ shape) - wanted

        starts = pool[np.argsort(-(overlap**2) / norm)[:STARTS]]
        refined = [least_squares(misfit, start, max_nfev=_MOST_EVALUATIONS) for start in starts]
        return min(refined, key=lambda result: result.cost).x


def recover(
    tau_us: np.ndarray, signal: np.ndarray, pulses: int, field_gauss: float, pool_size: int = POOL
) -> tuple[pd.DataFrame, float]:
    """A table of spins that `benchmarks.scores` takes, and the seconds that it took."""
    began, random = time.perf_counter(), np.random.default_rng(0)
    fit = Fit(tau_us, signal, pulses, field_gauss)
    size = np.exp(random.uniform(*np.log(POOL_KHZ), pool_size))
    angle = random.uniform(0, np.pi, pool_size)
    pool = size[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    table = np.vstack([fit.each(part).astype(np.float32) for part in np.array_split(pool, 200)])

    x = np.array([0.5, 0.5, 0.0, 0.0])  # an ideal P_x, with no spins
    while x.size < min(_READOUT + 2 * MOST_SPINS, signal.size - 2):
        larger = fit.refit(np.concatenate([x, fit.best_addition(x, pool, table)]))
        if not fit.criterion(larger) < fit.criterion(x):
            break
        x = larger
    for first in range(x.size - 2, _READOUT - 1, -2):
        x = min(x, fit.refit(np.delete(x, [first, first + 1])), key=fit.criterion)
    a_par, a_perp = x[_READOUT:].reshape(-1, 2).T
    spins = pd.DataFrame({"a_par_khz": a_par, "a_perp_khz": np.abs(a_perp), "probability": 1.0})
    return spins, time.perf_counter() - began
