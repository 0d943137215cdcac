"""The time to the right answer, with `table` couplings, over the paper's 16 baths at their noise.

One rule serves all samplers: the shortest run whose latter half of draws holds the spins from
25 kHz at a mean rate of 0.9, over all such spins of all baths. Every bath gets the same time.
Compilation and tables are not counted.

hmcjax anneals in warm-up, so each length is a run of its own. It gives one bath all the devices,
and infers the readout, the decay and the distant bath. The peers are told those. Each runs one bath
in one process, as many at once as there are cores, and its time is divided by that number, as if it
scaled perfectly. Baths with the most strong spins go first, and a peer stops as soon as the spins
that it has missed put 0.9 out of reach at every time up to the cap, whatever the other baths give.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import hmcjax
from benchmarks.harness import cores
from benchmarks.peers import paper_numpy
from benchmarks.peers.spin_problem import Chains, SpinProblem
from benchmarks.simulations import NOISE, STRONG_KHZ
from benchmarks.speed.bench import TABLE, Bench, Figure, completed
from hmcjax.analysis.matching import held, triples, window
from hmcjax.analysis.metrics import detection_rates
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.diagnostics import effective_size, r_hat

WANTED_RATE = 0.9
TOLERANCE_KHZ = 0.1
EFFORTS = tuple(np.geomspace(0.02, 2, 41).round(4).tolist())  # in the peers' steps of 12%
CHECKPOINTS = np.geomspace(0.01, 1, 41)  # as shares of the cap
PEERS = ("numpy", "numpy-table", "eryn")
QUICK_CAP_SECONDS = 0.1


def _is_strong(bath: hmcjax.Bath) -> np.ndarray:
    return bath.magnitude_khz >= STRONG_KHZ


def mixing(values: np.ndarray, seconds: float) -> dict[str, float]:
    """Of a (chain, draw) array without its warm-up, given the time with it."""
    return {"ess_per_second": effective_size(values) / seconds, "r_hat": r_hat(values)}


def _fit_all(
    problems: Sequence[Problem], baths: Sequence[hmcjax.Bath], effort: float
) -> list[dict[str, float]]:
    results = []
    for seed, (problem, bath) in enumerate(zip(problems, baths, strict=True)):
        problem = replace(
            problem, settings=replace(problem.settings, effort=effort), like=problems[0]
        )
        length = problem.length
        run = completed(problem, seed, length=replace(length, draws=length.warmup))
        posterior, seconds = problem.posterior(run.results()[0], seed), run.progress.seconds
        found = detection_rates(posterior, bath, TOLERANCE_KHZ)[_is_strong(bath)].sum()
        timing = {"seconds": seconds, "compile_seconds": run.compile_seconds, "found": found}
        results.append(timing | mixing(posterior.draws["log_likelihood"], seconds))
    return results


def _time_table(
    problems: Sequence[Problem], baths: Sequence[hmcjax.Bath], efforts: Sequence[float], few: int
) -> dict[str, Any]:
    """Ever longer runs until one is right, and then runs of the usual length on a `few` baths."""
    spins, tried = sum(_is_strong(bath).sum() for bath in baths), []
    for effort in efforts:
        fits = _fit_all(problems, baths, effort)
        tried.append(
            {
                "effort": effort,
                "seconds": np.mean([fit["seconds"] for fit in fits]),
                "compile_seconds": fits[0]["compile_seconds"],
                "rate": sum(fit["found"] for fit in fits) / spins,
            }
        )
        if tried[-1]["rate"] >= WANTED_RATE:
            break
    usual = _fit_all(problems[:few], baths[:few], problems[0].settings.effort)
    return {"tried": tried, "usual": usual}


def found_by_time(
    chains: Chains, sites: hmcjax.Sites, bath: hmcjax.Bath, times: np.ndarray
) -> np.ndarray:
    """At each time, the mean number of strong spins in the latter half of the draws so far."""
    table = np.vstack([triples(sites), np.full(3, np.nan)])
    spins, reach = triples(bath)[_is_strong(bath)], window(TOLERANCE_KHZ)
    found = np.mean([held(spins, table[chain], reach).sum(axis=1) for chain in chains.site], axis=0)
    ends = np.searchsorted(chains.seconds, times, side="right")
    return np.array([found[end // 2 : end].mean() if end else 0.0 for end in ends])


def _sampler(peer: str) -> Callable[..., Chains]:
    if peer == "eryn":
        from benchmarks.peers.eryn_samplers import sample_spins

        return sample_spins
    return partial(paper_numpy.sample, tabulated=peer == "numpy-table")


def _run_peer(bench: Bench, peer: str, numbers: Sequence[int], cap: float) -> list[dict[str, Any]]:
    own_seconds, sample = cap * cores(), _sampler(peer)
    jobs = [
        partial(
            sample, SpinProblem.of(bench.trace(n), bench.sites, NOISE), seed=n, seconds=own_seconds
        )
        for n in numbers
    ]
    results = []
    for number, chains in zip(numbers, bench.together(jobs), strict=True):
        found = found_by_time(
            chains, bench.sites, bench.table_baths[number], CHECKPOINTS * own_seconds
        )
        latter = chains.log_likelihood[:, chains.seconds.size // 2 :]
        results.append(
            {"bath": number, "found": found, "proposals": chains.proposals}
            | mixing(latter, chains.seconds[-1] / cores())
        )
    return results


def best_possible(found: Sequence[Sequence[float]], spins: Sequence[int]) -> np.ndarray:
    """The rate at each time, if the baths still to run were to miss nothing."""
    return (np.sum(found, axis=0) + sum(spins[len(found) :])) / sum(spins)


def _mixing_figure(name: str, fits: Sequence[dict[str, Any]]) -> Figure:
    worst = np.max([fit["r_hat"] for fit in fits])
    note = f"of the log-likelihood, on {len(fits)} baths; worst R-hat {worst:.3g}"
    return Figure(f"{name}, ESS", np.mean([fit["ess_per_second"] for fit in fits]), "/s", note=note)


def _peer_figures(
    bench: Bench, peer: str, order: list[int], ours: float | None, cap: float
) -> list[Figure]:
    spins, fits = [int(_is_strong(bench.table_baths[number]).sum()) for number in order], []
    for first in range(0, len(order), cores()):
        numbers = order[first : first + cores()]
        key = f"peer, answer: {peer}, baths {numbers}, {cap:.3g} s"
        fits += bench.kept(key, partial(_run_peer, bench, peer, numbers, cap))
        right = best_possible([fit["found"] for fit in fits], spins) >= WANTED_RATE
        if not right.any():
            break
    capped = not right.any()
    seconds = cap * (1 if capped else CHECKPOINTS[right.argmax()])
    at_cap = sum(fit["found"][-1] for fit in fits) / sum(spins[: len(fits)])
    note = f"rate {at_cap:.2f} at the cap of {cap:.3g} s, on {len(fits)} baths"
    target = None if peer == "numpy-table" else 100
    return [
        Figure(f"{peer}, a bath", seconds, "s", note=note, lower_bound=capped),
        Figure(f"speed-up over {peer}", ours and seconds / ours, "×", target, lower_bound=capped),
        _mixing_figure(peer, fits[: cores()]),
    ]


def _cap(bench: Bench, least: float) -> float:
    """An earlier cap, if high enough and at most four times that, saves running the peers again."""
    key = f"peer, answer: cap [{bench.table}]"
    if not least <= bench.store.results.get(key, least) <= 4 * least:
        bench.store.forget(key)
    return bench.store.get(key, lambda: least)


def figures(bench: Bench) -> list[Figure]:
    strong = np.array([_is_strong(bath).sum() for bath in bench.table_baths])
    order = [n for n in np.argsort(-strong, kind="stable").tolist() if strong[n]]
    order, efforts = (order[:2], EFFORTS[:1]) if bench.quick else (order, EFFORTS)
    problems, baths = (
        [bench.problem(n, **TABLE) for n in order],
        [bench.table_baths[n] for n in order],
    )
    timed = bench.kept(
        "answer: table", partial(bench.apart, _time_table, problems, baths, efforts, cores())
    )
    last = timed["tried"][-1]
    ours = last["seconds"] if last["rate"] >= WANTED_RATE else None
    note = f"rate {last['rate']:.2f} of {strong[order].sum()} spins, at effort {last['effort']:g}"
    rows = [
        Figure("hmcjax, a bath", last["seconds"], "s", note=note, lower_bound=ours is None),
        Figure("hmcjax, compilation", timed["tried"][0]["compile_seconds"], "s", note="once"),
        _mixing_figure("hmcjax", timed["usual"]),
    ]
    if bench.quick or ours is not None:
        cap = QUICK_CAP_SECONDS if bench.quick else _cap(bench, bench.cap_factor * ours)
        return rows + [
            f for peer in bench.peers for f in _peer_figures(bench, peer, order, ours, cap)
        ]
    return [*rows, Figure("speed-up over the peers", None, "×", 100, note="hmcjax was never right")]
