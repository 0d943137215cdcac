"""Runs that release 0.2.0 saved, in format version 2, open, predict and resume."""

import json
import shutil

import numpy as np
import pytest
from promises.record import NEW_TAU_US, RECORD, SHORT_TABLE, TABLE, runs, trace

import hmcjax
from hmcjax.fitting.folder import CHECKPOINT
from hmcjax.mcmc.engine import Run
from hmcjax.store.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
SAVED = RECORD.with_name("release_0_2_0")
RESUMING = {"resume": True, "report": False, "progress": False}


@pytest.mark.parametrize("name", ["relaxed", "table"])
def test_a_run_opens_with_the_same_draws_and_predictions(name):
    old, then = hmcjax.load(SAVED / name), json.loads((SAVED / "answers.json").read_text())[name]
    sums = {key: np.nansum(values) for key, values in old.draws.items()}
    assert sums == pytest.approx(then["draw_sums"], rel=1e-12)
    np.testing.assert_allclose(old.predict(NEW_TAU_US), then["predicted"], atol=1e-5)


@pytest.mark.parametrize("name", ["relaxed-killed", "table-killed"])
def test_a_killed_run_goes_on_from_its_checkpoint(name, tmp_path):
    folder, (traces, sites, settings) = shutil.copytree(SAVED / name, tmp_path / name), runs()[name]
    saved = Checkpoint.decode((folder / CHECKPOINT).read_bytes(), CHECKPOINT)
    result = hmcjax.recover(traces, sites, out=folder, **settings | RESUMING)
    assert result.statistics.stopped in ("finished", "converged")
    early = saved.arrays["history.log_likelihood"][0, ..., 0]
    np.testing.assert_array_equal(result.warmup["log_likelihood"][:, : saved.done], early)


def test_a_screening_keeps_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr(Run, "__init__", lambda *_, **__: pytest.fail("It sampled again."))
    folder = shutil.copytree(SAVED / "screen", tmp_path / "screen")
    table = hmcjax.screen([trace("first")], SHORT_TABLE, out=folder, **TABLE | RESUMING)
    assert table["spins"].tolist() == [2]
