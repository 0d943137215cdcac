"""Runs that release 0.1.0 saved, in format version 1, open, predict, update and resume."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from fitting.runs import tiny
from promises.record import DIAMOND, NEW_TAU_US, RECORD, SHORT_TABLE, TABLE, runs, trace

import hmcjax
from hmcjax import InputError
from hmcjax.fitting.folder import CHECKPOINT
from hmcjax.fitting.older_runs import COPY, FITTED_EARLIER, STARTED_AFRESH
from hmcjax.mcmc.engine import Run
from hmcjax.store.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")

ANSWERS = json.loads((RECORD / "answers.json").read_text())
TRUE_A_PAR_KHZ = [-35, 60]


@pytest.fixture
def copy_of(tmp_path):
    return lambda name: shutil.copytree(RECORD / name, tmp_path / name)


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(Run, "__init__", lambda *_, **__: pytest.fail("It sampled again."))


def resume(folder, sites=None, **changes):
    traces, own_sites, settings = runs()[folder.name]
    options = {"out": folder, "resume": True, "report": False, "progress": False}
    return hmcjax.recover(traces, sites or own_sites, **settings | options | changes)


def assert_explains_the_data(posterior):
    assert posterior.statistics.stopped in ("finished", "converged")
    assert (
        posterior.residual_rms() < 0.5 * np.array([t.signal.std() for t in posterior.traces])
    ).all()


@pytest.mark.parametrize("name", ANSWERS)
def test_a_run_opens_with_the_same_draws_and_predictions(name):
    old, then = hmcjax.load(RECORD / name), ANSWERS[name]
    sums = {key: np.nansum(values) for key, values in old.draws.items()}
    assert sums == pytest.approx(then["draw_sums"], rel=1e-12)
    np.testing.assert_allclose(old.predict(NEW_TAU_US), then["predicted"], atol=1e-6)
    np.testing.assert_allclose(
        old.band(NEW_TAU_US, pulses=8, transition=1), then["band"], atol=1e-6
    )
    np.testing.assert_allclose(old.residual_rms(), then["residual_rms"], atol=1e-6)
    assert old.neighbours().empty


@pytest.mark.parametrize("name", ANSWERS)
def test_resuming_a_finished_run_leaves_its_draws_and_loses_no_column(name, copy_of, no_sampling):
    folder, old = copy_of(name), hmcjax.load(RECORD / name)
    for _ in range(2):  # the second time, posterior.nc has been saved again as version 2
        tiny.assert_same_run(resume(folder), old)
        tiny.assert_same_run(hmcjax.load(folder), old)
    then, now = (pd.read_csv(run / "spins.csv") for run in (RECORD / name, folder))
    assert {*then} <= {*now}
    then, now = (json.loads((run / "summary.json").read_text()) for run in (RECORD / name, folder))
    assert {*then} <= {*now}


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("relaxed-killed", {"seed": 1}, "seed 0"),
        ("relaxed-killed", {"sites": DIAMOND.with_abundance(0.002)}, "other sites"),
        ("relaxed", {"nitrogen": 15}, "nitrogen not given"),
        ("sic", {"sites": hmcjax.silicon_carbide(min_khz=90, radius_ang=7)}, "other sites"),
        ("table", {"sites": hmcjax.silicon_carbide(min_khz=0, radius_ang=7)}, "other sites"),
    ],
)
def test_other_input_is_refused_and_harms_nothing(name, changes, message, copy_of, no_sampling):
    before = tiny.contents(folder := copy_of(name))
    with pytest.raises(InputError, match=message):
        resume(folder, **changes)
    assert tiny.contents(folder) == before


def test_a_killed_run_of_table_couplings_goes_on_from_its_checkpoint(copy_of):
    folder = copy_of("table-killed")
    saved = Checkpoint.decode((folder / CHECKPOINT).read_bytes(), CHECKPOINT)
    result = resume(folder)
    assert_explains_the_data(result)
    assert sorted(result.spins(0.9)["a_par_khz"].round()) == TRUE_A_PAR_KHZ
    early = saved.arrays["history.log_likelihood"][0, ..., 0]
    np.testing.assert_array_equal(result.warmup["log_likelihood"][:, : saved.done], early)
    assert STARTED_AFRESH not in result.notes


def test_a_checkpoint_that_the_sampler_cannot_take_up_is_set_aside(copy_of):
    folder = copy_of("table-killed")
    saved = Checkpoint.decode((folder / CHECKPOINT).read_bytes(), CHECKPOINT)
    saved.arrays["tuning.scales"] = np.ones((1, 99, 20))
    (folder / CHECKPOINT).write_bytes(saved.encode())
    result = resume(folder)
    assert_explains_the_data(result)
    assert STARTED_AFRESH in result.notes and (folder / COPY / CHECKPOINT).is_file()


def test_a_killed_run_of_relaxed_couplings_starts_afresh_and_says_so(copy_of):
    folder = copy_of("relaxed-killed")
    assert resume(folder, time_budget_s=1e-9).statistics.stopped == "time budget"
    result = resume(folder)
    assert_explains_the_data(result)
    assert result.notes.count(STARTED_AFRESH) == 1
    old = (RECORD / "relaxed-killed" / CHECKPOINT).read_bytes()
    assert (folder / COPY / CHECKPOINT).read_bytes() == old


def test_extending_a_run_of_an_earlier_model_keeps_its_result_aside(copy_of, monkeypatch):
    folder, old = copy_of("relaxed"), hmcjax.load(RECORD / "relaxed")

    def crash(*_, **__):
        raise MemoryError

    monkeypatch.setattr(Run, "__init__", crash)
    with pytest.raises(MemoryError):
        resume(folder, draws=old.draws["k"].shape[1] + 10)
    for kept in (folder, folder / COPY):
        tiny.assert_same_run(hmcjax.load(kept), old)


def test_a_run_of_table_couplings_is_extended(copy_of):
    old, longer = hmcjax.load(RECORD / "table"), resume(copy_of("table"), draws=60)
    assert longer.draws["k"].shape[1] == 60
    np.testing.assert_array_equal(longer.draws["site"][:, :20], old.draws["site"][:, :20])


@pytest.mark.parametrize("name", ["table", "relaxed"])
def test_a_run_takes_an_update(name):
    updated = hmcjax.update(hmcjax.load(RECORD / name), trace("second"), progress=False)
    assert len(updated.traces) == 2
    assert_explains_the_data(updated)


def test_a_screening_keeps_its_results_and_takes_more(copy_of):
    folder, traces = copy_of("screen"), [trace(name) for name in ("first", "second")]
    traces += [trace("third"), trace("third")[1:]]
    before = {path: path.read_bytes() for path in folder.glob("defects/*/*")}
    options = {"out": folder, "resume": True, "report": False, "progress": False}
    table = hmcjax.screen(traces, SHORT_TABLE, **TABLE, **options)
    assert table["spins"].tolist() == [2] * 4
    assert [FITTED_EARLIER in notes for notes in table["notes"]] == [True, True, False, False]
    assert before == {path: path.read_bytes() for path in before}
    assert (folder / "index.html").read_text(encoding="utf-8").count("<svg") == 4
