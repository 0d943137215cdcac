"""hmcjax.mcmc on other people's models, with its default schedule: python -m benchmarks.library

coal, galaxy  p(k) against the published tables. They need HMCJAX_DATA. Times include compiling.
correlated    30 correlated parameters, whose scales span a factor of 300, against the closed form.
surrogate     Calls of the true model for each effective draw, with and without a surrogate.
peaks         Effective draws of k a second, against Eryn.

The peers need the `benchmarks` extra. Each runs one sampler on each core, after hmcjax and in the
same run. Effective draws a second count warm-up, and are given without and with compilation.
"""

import importlib
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np

from benchmarks import harness
from benchmarks.processes import in_processes
from hmcjax import FitWarning, mcmc
from hmcjax.mcmc.engine import effective_size, r_hat

# Green (2003), from k = 1; Richardson and Green (1997), from k = 3.
COAL = dict(enumerate([0.058, 0.251, 0.294, 0.236, 0.117, 0.044], 1))
GALAXY = dict(
    enumerate(
        [0.061, 0.128, 0.182, 0.199, 0.160, 0.109, 0.071, 0.040, 0.023, 0.013, 0.006, 0.003], 3
    )
)
QUICK = {"ensembles": 2, "warmup": 10, "draws": 10, "thin": 1}
BAYESBAY_SECONDS, ERYN_SECONDS = 10.0, 60.0


def _fit(
    model: mcmc.Model, quick: bool, *schedule: Any, **length: int
) -> tuple[mcmc.Result, float]:
    """The result, and the seconds that the whole call took."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = mcmc.sample(model, *schedule, progress=False, **(QUICK if quick else length))
    seconds = time.perf_counter() - began
    print(f"  hmcjax took {seconds:.0f} s, of which {result.statistics.seconds:.0f} s sampling")
    for text in result.warnings:
        print(f"  Warning: {text}")
    return result, seconds


def _print_table(name: str, k: np.ndarray, published: dict[int, float]) -> None:
    found = np.array([np.mean(k == count) for count in published])
    print(f"  {name:<10}" + " ".join(f"{p:.3f}" for p in found), end="")
    worst = np.abs(found - list(published.values())).max()
    print(f"  worst {worst:.3f} (target ≤ 0.02), {effective_size(k):.0f} effective draws")


def _against_table(
    example: Any, published: dict[int, float], draws: int, quick: bool
) -> tuple[mcmc.Result, float]:
    if not example.file.exists():
        print(f"  HMCJAX_DATA has no {example.file.name}. Simulated data have another p(k).")
    result, seconds = _fit(example.model, quick, draws=draws)
    print(f"  {'k':<10}" + " ".join(f"{k:>5}" for k in published))
    print(f"  {'published':<10}" + " ".join(f"{p:.3f}" for p in published.values()))
    _print_table("hmcjax", result.draws["k"], published)
    return result, seconds


def _print_ratio(
    peer: str, k: np.ndarray, seconds: float, result: mcmc.Result, whole: float
) -> None:
    ours, theirs = effective_size(result.draws["k"]), effective_size(k) / seconds
    rate = ours / result.statistics.seconds
    print(
        f"  effective draws of k a second: hmcjax {rate:.3g}, {peer} {theirs:.3g}\n"
        f"  R-hat: hmcjax {r_hat(result.draws['k']):.2f}, {peer} {r_hat(k):.2f}\n"
        f"  hmcjax / {peer}: {rate / theirs:.3g}×, or {ours / whole / theirs:.3g}× with compilation"
    )


def _peer(name: str) -> Any:
    try:
        return importlib.import_module(f"benchmarks.peers.{name}")
    except ImportError as error:
        print(f"  {error.name} is missing. Install the `benchmarks` extra to compare with it.")
        return None


def coal(quick: bool) -> None:
    from examples import change_points as example

    result, whole = _against_table(example, COAL, 2000, quick)
    if peer := _peer("bayesbay_sampler"):
        seconds = 0.1 if quick else BAYESBAY_SECONDS
        sample = partial(peer.sample_change_points, example.days, example.SPAN, seconds=seconds)
        chains, times = zip(
            *in_processes([partial(sample, seed=n) for n in range(harness.cores())]), strict=True
        )
        kept = min(map(len, chains)) * 9 // 10
        k = np.stack([chain[-kept:] for chain in chains])
        _print_table("BayesBay", k, COAL)
        _print_ratio("BayesBay", k, max(times), result, whole)


def galaxy(quick: bool) -> None:
    from examples import mixture

    _against_table(mixture, GALAXY, 2000, quick)


def _linear(point: Any, design: Any) -> Any:
    return design @ point.params["weights"]


def correlated_problem() -> tuple[mcmc.Model, np.ndarray, np.ndarray]:
    """A linear model whose neighbouring columns correlate by 0.95, its mean and its covariance."""
    rng, size, points = np.random.default_rng(0), 30, 100
    correlation = 0.95 ** np.abs(np.subtract.outer(range(size), range(size)))
    design = rng.normal(size=(points, size)) @ np.linalg.cholesky(correlation).T
    design *= np.geomspace(1, 300, size)
    data = design @ rng.normal(size=size) + rng.normal(size=points)
    covariance = np.linalg.inv(design.T @ design + np.eye(size) / 10**2)
    params = {"weights": mcmc.Normal(np.zeros(size), 10)}
    model = mcmc.Model(_linear, data, mcmc.Gaussian(1.0), inputs=design, params=params)
    return model, covariance @ design.T @ data, covariance


def correlated(quick: bool) -> None:
    model, mean, covariance = correlated_problem()
    errors = (_fit(model, quick)[0].draws["weights"] - mean) / np.sqrt(np.diag(covariance))
    spread = errors.std((0, 1))
    print(f"  the worst chain's mean is {np.abs(errors.mean(1)).max():.3f} sd off (target ≤ 0.2)")
    print(f"  widths are {spread.min():.2f} to {spread.max():.2f} of the closed form")


def _least_size(result: mcmc.Result) -> float:
    return min(effective_size(result.draws[name]) for name in result.model.prior.params.parts)


def surrogate(quick: bool) -> None:
    """The baselines count their proposals on the surrogate, whose posterior has the same shape."""
    from examples.surrogate import model

    result, _ = _fit(model, quick, draws=500)
    ours = result.true_calls / _least_size(result)
    print(f"  with the surrogate: {ours:.2f} calls for each effective draw, warm-up included")
    cheap = eqx.tree_at(lambda m: (m.forward, m.surrogate), model, (model.surrogate, None))
    walk = [mcmc.Block(mcmc.MultivariateWalk(), 3)]  # a model outside JAX has no gradient
    for name, ladder in (
        ("on the default ladder", None),
        ("with no tempering", mcmc.FixedLadder([1])),
    ):
        result, _ = _fit(cheap, quick, mcmc.Schedule(walk, ladder), warmup=200, thin=1)
        run = result.statistics
        calls = run.moves_tried.sum() * run.sweeps / (run.sweeps - run.warmup_sweeps)
        theirs = calls / _least_size(result)
        print(
            f"  an adaptive walk {name}: {theirs:.3g} calls, or {theirs / ours:.3g}× (target ≥ 20)"
        )


def peaks(quick: bool) -> None:
    from examples.peaks import frequency, lines, model, spectrum

    plain, _ = _fit(model, quick)
    rate = effective_size(plain.draws["k"]) / plain.statistics.seconds
    print(f"  with the default length, {rate:.3g} effective draws of k a second")
    if peer := _peer("eryn_samplers"):
        # As many cold chains as Eryn has, and the same share of warm-up.
        result, whole = _fit(
            model, quick, ensembles=peer.PEAK_WALKERS * harness.cores(), draws=2000
        )
        k, _, seconds = peer.peaks_on_every_core(
            in_processes,
            harness.cores(),
            (frequency, spectrum, lines, model.prior.capacity),
            0.3 if quick else ERYN_SECONDS,
        )
        print(
            f"  P(k = 3): hmcjax {np.mean(result.draws['k'] == 3):.3f}, Eryn {np.mean(k == 3):.3f}"
        )
        _print_ratio("Eryn", k, seconds, result, whole)
        print("  (target ≥ 100×)")


PARTS: dict[str, Callable[[bool], None]] = {
    part.__name__: part for part in (coal, galaxy, correlated, surrogate, peaks)
}


def main(argv: Sequence[str] | None = None) -> None:
    arguments = harness.parse_with_parts(harness.parser(__doc__), argv, PARTS, list(PARTS))
    for name in arguments.parts:
        print(name, flush=True)
        PARTS[name](arguments.quick)


if __name__ == "__main__":
    main()
