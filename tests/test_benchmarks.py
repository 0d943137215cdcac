"""The benchmarks run and resume. Nothing here is timed."""

import json
import math
import os
import socket
from functools import partial

import numpy as np
import pytest

import hmcjax
from benchmarks import harness
from benchmarks.peers.spin_problem import Chains
from benchmarks.processes import in_processes, time_command
from benchmarks.simulations import benchmark_sites
from benchmarks.speed import __main__ as speed
from benchmarks.speed import answer, paper, scaling
from benchmarks.speed.bench import DEFAULT, Bench, Figure
from benchmarks.studies import __main__ as studies
from benchmarks.studies import scoring
from benchmarks.studies.cases import STUDIES, Case

TOY_SITES = hmcjax.Sites.from_couplings(
    [20, -35, 60, 10, -15],
    [30, 40, 25, 18, 22],
    position_ang=[[0, 0, 9], [4, 0, 9], [-4, 0, 9], [0, 4, 9], [0, -4, 9]],
)


def test_store_resumes_and_keeps_quick_results_apart(tmp_path):
    def store(*flags):
        arguments = harness.parser("").parse_args(["--out", str(tmp_path), *flags])
        return harness.Store(harness.result_path(arguments, "results.json"))

    assert store().get("a", lambda: {"x": np.arange(2)}) == {"x": [0, 1]}
    with pytest.raises(ZeroDivisionError):
        store().get("b", lambda: 1 / 0)
    assert store().get("a", lambda: 1 / 0) == {"x": [0, 1]}
    assert store().get("b", lambda: 2) == 2
    assert store("--quick").get("a", lambda: 3) == 3


def test_environment_names_no_host_or_path():
    environment = harness.environment()
    words = [*environment.values(), *environment["versions"].values()]
    assert socket.gethostname() not in words and str(harness.CHECKOUT) not in str(environment)
    assert environment["devices"] and "jax" in environment["versions"]


@pytest.mark.parametrize(
    ("figure", "verdict"),
    [
        (Figure("", 150, at_least=100), "met"),
        (Figure("", 50, at_least=100), "MISSED"),
        (Figure("", 150, at_least=100, lower_bound=True), "met"),
        (Figure("", 50, at_least=100, lower_bound=True), "not shown"),
        (Figure("", 1.6, at_most=1.5), "MISSED"),
        (Figure("", math.nan, at_most=1.5), "MISSED"),
        (Figure("", None, at_most=1.5), "not shown"),
    ],
)
def test_verdicts(figure, verdict):
    assert figure.verdict == verdict


def test_the_answer_counts_strong_spins_in_the_latter_half_of_the_draws():
    site = np.array([[[3, -1], [3, -1], [0, 3], [1, 0]]])
    chains = Chains(site, np.zeros((1, 4)), np.arange(1.0, 5.0), 4)
    bath = hmcjax.Bath([20, -35, 10], [30, 40, 18])  # the last is below 25 kHz
    found = answer.found_by_time(chains, TOY_SITES, bath, np.array([0.5, 2, 3, 4]))
    np.testing.assert_allclose(found, [0, 0, 0.5, 1.5])
    np.testing.assert_allclose(answer.best_possible([found], [2, 8]), [0.8, 0.8, 0.85, 0.95])


def test_jobs_get_new_processes_with_the_cache_off_and_a_failed_command_is_no_timing():
    jobs = [os.getpid, partial(os.getenv, "JAX_ENABLE_COMPILATION_CACHE")]
    process, cache = in_processes(jobs)
    assert process != os.getpid() and cache == "false"
    with pytest.raises(RuntimeError, match="ended with 2"):
        time_command(["fit"])


@pytest.fixture
def bench(tmp_path):
    store = harness.Store(tmp_path / "speed.json")
    return Bench(store, *benchmark_sites(quick=True), quick=True, isolate=False)


def test_a_scaled_numpy_time_says_so(bench):
    bench.numpy_fraction = 0.25
    closed, table = paper.compiled_figures(bench)[2:4]
    assert "SCALED from the first 25%" in closed.note and "SCALED" not in table.note
    ours, *peers = bench.store.results.values()
    assert [peer["proposals"] / ours["proposals"] for peer in peers] == [0.25, 1]
    assert closed.value == pytest.approx(4 * peers[0]["seconds"])


def test_more_steps_keep_no_more_draws(bench):
    usual = bench.problem(**DEFAULT)
    short, long = (scaling.measure(usual, scaling.Case(usual, steps=n), 1) for n in (1, 10))
    assert long["draws_mb"] == short["draws_mb"] > 0


def test_speed_prints_targets_writes_json_and_resumes(tmp_path, capsys):
    options = ["--quick", "--in-process", "--out", str(tmp_path), "--peers", "numpy"]
    speed.main([*options, "--only", "heat-bath,answer"])
    first = capsys.readouterr()
    assert "≤ 1.5" in first.out and "≥ 100" in first.out and "Measuring" in first.err
    speed.main([*options, "--only", "heat-bath,answer"])
    assert capsys.readouterr() == (first.out, "")
    report = json.loads((tmp_path / "quick" / "speed.json").read_text(encoding="utf-8"))
    step, product, ratio = (figure["value"] for figure in report["heat-bath"]["figures"])
    assert ratio == pytest.approx(step / product)
    assert report["answer"]["environment"]["versions"]["hmcjax"] == hmcjax.__version__


def test_every_study_runs_and_resumes(tmp_path, capsys):
    options = ["--quick", "--out", str(tmp_path), "--baths", "1", "--samplers", "paper,default"]
    studies.main(options)
    first = capsys.readouterr()
    assert first.err.count("Fitting") < 4 * len(STUDIES)  # some cases are shared
    for name in STUDIES:
        path = tmp_path / "quick" / f"study-{name}.json"
        results = json.loads(path.read_text(encoding="utf-8"))["results"]
        assert [result["sampler"] for result in results] == 2 * ["paper"] + 2 * ["default"]
        assert all(sum(band["spins"] for band in r["bands"].values()) == 9 for r in results)
        assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    studies.main([*options, "--only", "noise"])
    again = capsys.readouterr()
    assert again.err == "" and again.out in first.out


@pytest.mark.parametrize(("couplings", "found"), [("table", 0), ("relaxed", 1)])
def test_perturbed_spins_are_found_only_at_their_own_couplings(couplings, found):
    bath = hmcjax.Bath([22.5, -32.5], [27.5, 42.5], site=[0, 1])
    held = TOY_SITES if couplings == "table" else bath
    draws = {name: getattr(held, name)[None, None, :2] for name in ("a_par_khz", "a_perp_khz")}
    draws |= {"k": np.full((1, 1), 2), "rms_residual": np.ones((1, 1, 1))}
    posterior = hmcjax.Posterior(draws, (), TOY_SITES, {"couplings": couplings}, None, {}, 0)
    summary = scoring.summary([scoring.record(posterior, bath)])
    assert summary["clear_found"] == found
    weak, strong = summary["weak_and_strong"].values()
    assert weak["detection_rate"] is None and strong["detection_rate"] == 1


@pytest.mark.parametrize(("sampler", "floor"), [("paper", 0), ("default", 0.5)])
def test_each_sampler_gets_the_decay_of_its_own_model(sampler, floor):
    case = Case(sampler, noise=0, decay_us=4)
    trace = case.trace(hmcjax.Bath([], []), 0, quick=False)
    np.testing.assert_allclose(trace.signal, floor + (1 - floor) * np.exp(-trace.tau_us / 4))
