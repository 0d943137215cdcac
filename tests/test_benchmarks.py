"""The benchmarks run and resume. Nothing here is timed."""

import json
import math
import os
import socket
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hmcjax
from benchmarks import baths, harness, least_squares, probe, releases, scores
from benchmarks.accuracy import __main__ as accuracy
from benchmarks.commands import Commands, Timed, worst_spin_effective_draws
from benchmarks.peers.spin_problem import Chains
from benchmarks.processes import in_processes
from benchmarks.speed import __main__ as speed
from benchmarks.speed import answer, default_fit
from benchmarks.speed.bench import Bench, Figure
from benchmarks.studies import __main__ as studies
from benchmarks.studies import scoring
from benchmarks.studies.cases import STUDIES, Case
from hmcjax import mcmc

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


def test_jobs_get_new_processes_with_the_cache_off():
    jobs = [os.getpid, partial(os.getenv, "JAX_ENABLE_COMPILATION_CACHE")]
    process, cache = in_processes(jobs)
    assert process != os.getpid() and cache == "false"


def test_a_failed_command_is_no_timing_and_an_empty_folder_no_baseline(tmp_path):
    with pytest.raises(RuntimeError, match="ended with 2"):
        Commands(tmp_path).run(releases.CURRENT, "nothing", "fit")
    assert not list(tmp_path.rglob("*.json"))
    with pytest.raises(SystemExit, match="holds no hmcjax"):
        releases.baseline(tmp_path, install=False)


LOOPS = """HloModule loops
%fused (p: f32[2]) -> f32[2] {
  %p = f32[2]{0} parameter(0)
  %a = f32[2]{0} sine(%p)
  ROOT %b = f32[2]{0} cosine(%a)
}
%test (p: (s32[], f32[2])) -> pred[] {
  ROOT %c = pred[] compare(%i, %n), direction=LT
}
%move (p: (s32[], f32[2])) -> (s32[], f32[2]) {
  %x = f32[2]{0} get-tuple-element(%p), index=1
  %y = f32[2]{0} fusion(%x), kind=kLoop, calls=%fused
  ROOT %t = (s32[], /*index=1*/f32[2]{0}) tuple(%i, %y)
}
%sweep (p: (s32[], f32[2])) -> (s32[], f32[2]) {
  %w = (s32[], f32[2]{0}) while(%p), condition=%test, body=%move, backend_config={KNOWN:{"n":"7"}}
  %c = f32[2]{0} conditional(%i, %p, %p), branch_computations={%move, %fused}
  ROOT %open = (s32[], f32[2]{0}) while(%w), condition=%test, body=%move
}
%draw (p: (s32[], f32[2])) -> (s32[], f32[2]) {
  %copy = f32[2]{0} copy(%x)
  ROOT %w = (s32[], f32[2]{0}) while(%p), condition=%test, body=%sweep
}
ENTRY %main (p: f32[2]) -> f32[2] {
  %start = f32[2]{0} call(%p), to_apply=%fused
  ROOT %w = f32[2]{0} while(%p), condition=%test, body=%draw, backend_config={KNOWN:{"n":"10"}}
}
""".replace("KNOWN", '"known_trip_count"')


def test_loop_bodies_are_multiplied_by_their_trip_counts():
    # A sweep is its test, 7 moves with theirs, the longer branch, and one trip of the open loop.
    assert probe.count_operations(LOOPS) == (2 + 10 * 2, 1 + 7 * 2 + 2 + 2, 1)


def test_a_loop_whose_length_is_an_argument_is_measured():
    @jax.jit
    def program(x, marks, inner):
        def step(_, x):
            return jax.lax.fori_loop(0, inner, lambda _, x: jnp.tanh(x @ x), x)

        return jax.lax.fori_loop(marks[0], marks[1], step, x)

    def summary(inner):
        watched = probe.Watched(program)
        watched(np.eye(64), np.array([5, 8], np.int32), inner)
        return watched.summary()

    once, twice, many = (summary(inner) for inner in (1, 2, 30))
    assert many["open_loops"] == 0 and many["steps"] == 3
    assert many["per_step"] - once["per_step"] == 29 * (twice["per_step"] - once["per_step"]) > 0


def test_the_probe_counts_every_sweep_of_a_real_run():
    prior = {"level": mcmc.Normal(0, 1)}
    model = mcmc.Model(lambda p, _: p.params["level"][None], [0.3], mcmc.Gaussian(1), params=prior)
    with probe.watching() as programs, pytest.warns(hmcjax.FitWarning):
        result = mcmc.sample(model, ensembles=2, warmup=13, draws=7, thin=3, progress=False)
    (found,) = (program.summary() for program in programs if program.calls)
    assert found["steps"] == result.statistics.sweeps == 60
    assert found["operations"] > 60 * found["per_step"] > 600


def test_the_worst_spin_is_found_in_whichever_slot_it_sits():
    random = np.random.default_rng(0)
    quick, slow = random.normal(0, 0.1, (2, 2, 400))
    a_par = np.stack([20 + quick, -35 + slow[:, ::40].repeat(40, axis=1), np.nan * quick], -1)
    a_par = random.permuted(a_par, axis=-1)
    draws = {"a_par_khz": a_par, "a_perp_khz": 0 * a_par + random.normal(30, 1, a_par.shape)}
    table = pd.DataFrame({"a_par_khz": [20, -35], "a_perp_khz": 30, "probability": 1.0})
    for name, half in (("a_par", 0.2), ("a_perp", 2)):
        table[f"{name}_low_khz"] = table[f"{name}_khz"] - half
        table[f"{name}_high_khz"] = table[f"{name}_khz"] + half
    assert worst_spin_effective_draws(draws, table[:1]) > 500
    assert worst_spin_effective_draws(draws, table) < 60


@pytest.fixture
def pretended(monkeypatch):
    """Commands write made-up results, in which 0.1.0 is 3 times as slow and has a false spin."""
    ran = []

    def pretend(self, release, folder, words):
        ran.append((release.name, folder.name))
        old, listed = release != releases.CURRENT, scores.nv403_spins().query("wanted")
        a_par = np.sqrt(listed.f_minus_khz**2 - listed.a_perp_khz**2) - scores.NV403_LARMOR_KHZ
        table = listed.assign(a_par_khz=a_par, probability=1.0, splitting_hz=480.0)
        table.loc["C1", "a_par_khz"] += 0.5 * old
        folder.mkdir(parents=True, exist_ok=True)
        table.to_csv(folder / "spins.csv")
        program = {"steps": 10, "per_step": 5, "operations": 1000 if old else 50, "open_loops": 0}
        return {"seconds": 30 if old else 10, "peak_gb": 1, "programs": [program]}

    mixing = dict.fromkeys(("effective", "worst_spin", "sampling_seconds", "compile_seconds"), 150)
    monkeypatch.setattr(Commands, "_time", pretend)
    monkeypatch.setattr(Timed, "mixing", mixing | {"r_hat": 1.01})
    monkeypatch.setattr(Timed, "posterior", SimpleNamespace(residual_rms=lambda: [1], warnings=()))
    monkeypatch.setattr(Bench, "baseline", releases.Release("0.1.0", Path("python")))
    monkeypatch.setattr(harness, "data_file", Path)
    return ran


def test_both_benchmarks_share_their_runs_and_resume(pretended, tmp_path, capsys):
    options = ["--quick", "--out", str(tmp_path)]
    speed.main(["long", "--in-process", *options])
    assert [name for name, _ in pretended] == ["current", "0.1.0", "current"]
    assert "0.1.0: 18 true, 1 false, 18 of 19" in capsys.readouterr().out
    report = json.loads((tmp_path / "quick" / "speed.json").read_text(encoding="utf-8"))
    figures = {figure["name"]: figure for figure in report["long"]["figures"]}
    assert figures["seed 1: speed-up"]["value"] == 3
    assert figures["seed 0: their ratio"]["value"] == 0.05
    assert {figure["verdict"] for figure in figures.values()} == {"", "met"}

    accuracy.main(["nv403", "--baths", "2", *options])
    report = json.loads((tmp_path / "quick" / "accuracy.json").read_text(encoding="utf-8"))
    assert ["seed 1: outer spins found of 19", 19, "≥ 18", "yes"] in report["nv403"]["figures"]
    assert len(pretended) == 3
    speed.main(["--only", "long", "--again", "--in-process", *options])
    assert [name for name, _ in pretended[3:]] == ["current", "current"]


def spin_table(*rows):
    return pd.DataFrame(rows, columns=["a_par_khz", "a_perp_khz", "probability"])


def test_a_true_spin_vouches_for_one_confident_row():
    truth = hmcjax.Bath([20, 21.5, -60, 400, 3], [30, 30, 25, 90, 4])
    rows = [(20.6, 30, 1), (19, 30, 1), (19.5, 31, 0.95), (-60, 25, 0.8), (403, 105, 1), (3, 4, 1)]
    score = scores.short_sequence(spin_table(*rows), truth)
    assert score[:4] == (4, 1, 3, 4) and score.missed_spins == [[-60, 25]]
    assert scores.total([score, scores.short_sequence(spin_table(), truth)])[:4] == (4, 1, 3, 8)


def test_without_a_sign_the_interval_must_hold_the_truth():
    table = spin_table((20, 30, 1), (20, 60, 1)).assign(a_par_low_khz=5, a_par_high_khz=40)
    score = scores.unsigned(table, hmcjax.Bath([-35, 50], [30, 60]))
    assert score.false_spins == [[20, 60]] and score.found == 1


def test_the_measured_bath_is_scored_on_its_outer_spins():
    def row(frequency_khz, a_perp):
        return math.sqrt(frequency_khz**2 - a_perp**2) - scores.NV403_LARMOR_KHZ, a_perp, 1

    true = [row(452.83, 12), row(455.5, 16), row(424.32, 21), row(439, 8)]  # C1, C2, C13 and C33
    neither, false = [row(440.288, 1), row(436, 50)], [row(463.45, 8), row(446.23, 17)]
    score = scores.nv403(
        spin_table(*true, *neither, *false).assign(splitting_hz=np.r_[420:1220:100])
    )
    assert score[:4] == (4, 2, 4, 19)
    assert score.splittings_hz["C2"] == 520 and scores.right_splittings(score) == 2


def test_seeds_that_disagree_are_counted():
    sure, unsure = (
        spin_table((30, 20, 1), (2, 12, p), (-40, 9, q)) for p, q in ((1, 1), (0.3, 0.7))
    )
    differing, doubted = default_fit.agreement_figures([sure, sure, unsure])
    assert (differing.value, doubted.value) == (1, 2)


def test_independent_baths_agree_with_hmcjax_and_split_by_the_pair_coupling():
    spins = baths.Spins(
        np.array([20.0, -35]), np.array([30.0, 40]), np.array([[0, 0, 0], [2.52, 0, 0]])
    )
    tau_us = np.linspace(10, 20, 300)
    ours = hmcjax.simulate(hmcjax.Bath(*spins[:2]), tau_us, pulses=192, field_gauss=403.38, noise=0)
    np.testing.assert_allclose(baths.clean_signal(spins, tau_us, 192), ours.signal, atol=2e-3)
    shift, weight = baths.lines(baths.pair_couplings_khz(spins.position_ang)[0])
    np.testing.assert_allclose([shift, weight], [[-0.2374, 0.2374], [0.5, 0.5]], atol=1e-4)
    many = np.random.default_rng(0).normal(0, 0.1, 200)
    shift, weight = baths.lines(many)
    assert weight @ shift**2 == pytest.approx(np.sum(many**2) / 4, rel=1e-3)


def test_natural_baths_are_seeded_and_of_the_kind_asked_for(data_dir):
    strong, ordinary = (baths.strong_spin(0, kind) for kind in (True, False))
    assert ordinary.spins.strength_khz.max() < 250 and 300 < strong.spins.strength_khz[0] < 1500
    assert 160 < strong.spins.a_par_khz.size < 270
    np.testing.assert_array_equal(strong.signal, baths.strong_spin(0).signal)


def test_least_squares_finds_a_few_clear_spins():
    spins, tau_us = baths.Spins(*np.array([[20.0, -35], [30, 40]]), None), np.linspace(2, 8, 200)
    signal = np.random.default_rng(0).normal(baths.clean_signal(spins, tau_us, 16), 0.01)
    table, _ = least_squares.recover(tau_us, signal, 16, baths.FIELD_GAUSS, pool_size=2000)
    assert scores.short_sequence(table, spins)[:4] == (2, 0, 2, 2)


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
