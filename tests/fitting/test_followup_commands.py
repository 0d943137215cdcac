import numpy as np
import pytest

import hmcjax
from hmcjax.commands.cli import main


def command(*words):
    return main(list(map(str, words)))


@pytest.fixture(autouse=True)
def leave_the_cache_alone(monkeypatch):
    monkeypatch.setattr("hmcjax.commands.cache.set_up", lambda wanted: None)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.fixture
def run(fit, tmp_path):
    return fit.with_extra("mine", {"a": [1]}).save(tmp_path / "run", report=False)


def test_check_adds_its_tables_and_keeps_the_run(run, fit, capsys):
    assert command("check", run, "--best-fit", "--bag", 2) == 0
    saved = hmcjax.load(run)
    assert set(saved.extras) == {"mine", "best_fit", "stability"}
    assert saved.extras["stability"]["stability"][:3] == [1, 1, 1]
    for name, values in fit.draws.items():
        np.testing.assert_array_equal(saved.draws[name], values)
    assert "bagged_probability" in capsys.readouterr().out
    page = (run / "report.html").read_text(encoding="utf-8")
    assert "Best single fit" in page and "Stability under resampling" in page


def test_update_makes_a_new_run_that_can_be_checked(run, second, tmp_path, monkeypatch):
    monkeypatch.setattr("hmcjax.report.page.as_page", lambda posterior: "")
    file, new, before = tmp_path / "second.csv", tmp_path / "new", contents(run)
    np.savetxt(file, np.c_[second.tau_us, second.signal], delimiter=",")
    words = "update", run, file, "--pulses", 32, "--field", 80, "--effort", 0.1
    assert command(*words, "--out", run, "--overwrite") == 2
    assert command(*words, "--out", new, "--time-budget", 1e-9) == 0
    assert hmcjax.load(new).statistics.stopped == "time budget"
    assert command(*words, "--out", new) == 2
    assert command(*words, "--out", new, "--resume") == 0
    assert command("check", new, "--hold-out", 0.15, "--points", "longest") == 0
    assert command(*words, "--out", new, "--resume") == 0
    updated = hmcjax.load(new)
    assert len(updated.traces) == 2 and updated.settings["effort"] == 0.1
    assert list(updated.extras) == ["held_out"]
    assert updated.extras["held_out"]["points"] == ["longest", "longest"]
    assert contents(run) == before


def test_a_mistake_stops_check_before_it_writes(run, capsys):
    before = contents(run)
    for words, message in [
        ((run,), "at least one of"),
        ((run, "--best-fit", "--hold-out", 20), "between 0 and 1"),
        ((run, "--best-fit", "--bag", 1), "--bag"),
        ((run, "--best-fit", "--bag", 2, "--effort", 0), "effort"),
        ((run, "--best-fit", "--points", "longest"), "--hold-out FRACTION as well"),
        ((run / "posterior.nc", "--best-fit"), "is a file"),
        ((run / "absent", "--best-fit"), "no saved run"),
    ]:
        assert command("check", *words) == 2
        assert message in capsys.readouterr().err
    assert contents(run) == before
