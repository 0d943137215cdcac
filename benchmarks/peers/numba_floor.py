"""A floor for one proposal: multiply rows of the table and sum the squared error, and no more."""

import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

SPINS = 20
_BATHS = 4096  # drawn beforehand and visited in turn, so that the loop draws no random numbers


@numba.njit(fastmath=True, nogil=True)
def squared_error(table: np.ndarray, signal: np.ndarray, baths: np.ndarray, count: int) -> float:
    """The summed squared errors of `count` baths."""
    half, total = np.float32(0.5), 0.0
    product = np.empty(signal.size, np.float32)
    for number in range(count):
        product[:] = half
        for site in baths[number % len(baths)]:
            row = table[site]
            for point in range(signal.size):
                product[point] *= row[point]
        error = np.float32(0)
        for point in range(signal.size):
            residual = half + product[point] - signal[point]
            error += residual * residual
        total += error
    return total


def _wandering_baths(sites: int) -> np.ndarray:
    """Each differs from the last in one spin, as in a chain, so most rows are in the cache."""
    random = np.random.default_rng(0)
    baths = np.tile(random.integers(sites, size=SPINS), (_BATHS, 1))
    for number in range(1, _BATHS):
        baths[number:, random.integers(SPINS)] = random.integers(sites)
    return baths


def seconds(
    table: np.ndarray, signal: np.ndarray, evaluations: int, threads: int, repeats: int
) -> float:
    """The best time for so many evaluations, shared among threads, once compiled."""
    inputs = table, signal.astype(np.float32), _wandering_baths(len(table))
    squared_error(*inputs, 1)
    times = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(repeats):
            began = time.perf_counter()
            list(pool.map(lambda n: squared_error(*inputs, n), [evaluations // threads] * threads))
            times.append(time.perf_counter() - began)
    return min(times)
