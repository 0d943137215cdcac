import errno
import gc
import itertools
import os
import shutil
import warnings

import jax
import numpy as np
import pytest
from fitting.runs import tiny

import hmcjax
from hmcjax import FitWarning, InputError
from hmcjax.fitting.folder import CHECKPOINT
from hmcjax.fitting.recover import pose, solve
from hmcjax.mcmc.devices import ShardedScan


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    return folder, tiny.fit(out=folder)


@pytest.fixture
def whole(saved):
    return saved[1]


@pytest.fixture
def out(saved, tmp_path):
    return shutil.copytree(saved[0], tmp_path / "run")


def fill_disk(monkeypatch, after):
    """Every file but the first `after` fails as on a full disk."""
    calls, sync = [], os.fsync

    def failing(descriptor):
        calls.append(descriptor)
        if len(calls) > 2 * after:  # a file, and its folder
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)


def test_saving_does_not_change_the_draws(out, whole):
    tiny.assert_same_run(tiny.fit(), whole)
    tiny.assert_same_run(hmcjax.load(out), whole)


def test_a_second_fit_of_the_same_shape_compiles_nothing(whole):
    with tiny.compilations() as seen:
        tiny.fit(tiny.trace((0, 4), points=51), seed=3, noise=0.03, draws=17)
        assert seen == []
        jax.jit(lambda x: x + 1)(1.0)
        assert len(seen) == 1


@pytest.mark.parametrize("at", [1, 4])
def test_an_interrupted_run_is_saved_and_goes_on_where_it_stopped(tmp_path, whole, chunks, at):
    chunks.interrupt_at = at
    with pytest.warns(FitWarning, match="interrupted"):
        partial = tiny.fit(out=tmp_path, resume=True)
    assert len(partial.spins()) > 0
    tiny.assert_same_run(hmcjax.load(tmp_path), partial)
    tiny.assert_same_run(tiny.fit(out=tmp_path, resume=True), whole)
    assert chunks == sorted(set(chunks))


@pytest.mark.parametrize("at", [0, 3])
def test_ctrl_c_within_a_garbage_collection_is_not_lost(monkeypatch, at):
    scan, calls = ShardedScan.__call__, itertools.count()

    def ctrl_c(phase, details):
        gc.callbacks.remove(ctrl_c)
        raise KeyboardInterrupt

    def collecting(*arguments):
        if next(calls) == at:
            gc.callbacks.append(ctrl_c)
            gc.collect(0)
        return scan(*arguments)

    monkeypatch.setattr(ShardedScan, "__call__", collecting)
    if at == 0:  # the call that compiles, when there are no draws to keep
        with pytest.raises(KeyboardInterrupt):
            tiny.fit()
    else:
        assert tiny.fit().statistics.stopped == "interrupted"
    assert next(calls) == at + 1


def test_an_extended_run_equals_one_that_was_long_from_the_start(tmp_path, chunks):
    tiny.fit(out=tmp_path, draws=13)
    chunks.clear()
    chunks.interrupt_at = 2
    tiny.fit(out=tmp_path, draws=57, resume=True)
    extended = tiny.fit(out=tmp_path, resume=True)
    assert len(chunks) == 5
    assert extended.draws["k"].shape[1] == extended.settings["draws"] == 57
    tiny.assert_same_run(extended, tiny.fit(draws=57))
    tiny.assert_same_run(hmcjax.load(tmp_path), extended)


def test_a_time_budget_stops_a_run_that_can_be_resumed(tmp_path, whole):
    assert tiny.fit(out=tmp_path, time_budget_s=1e-9).statistics.stopped == "time budget"
    tiny.assert_same_run(tiny.fit(out=tmp_path, resume=True), whole)


def test_a_converged_run_does_not_go_on_when_resumed_to_convergence(tmp_path):
    options = {"noise": 0.3, "draws": 2000, "until_converged": True, "out": tmp_path}
    first = tiny.fit(**options)
    assert first.statistics.stopped == "converged"
    tiny.assert_same_run(tiny.fit(resume=True, **options), first)


def test_a_converged_run_is_complete_until_more_draws_are_asked_for(tmp_path, chunks):
    options = {"noise": 0.3, "out": tmp_path, "resume": True}
    first = tiny.fit(draws=2000, until_converged=True, **options)
    kept = first.draws["k"].shape[1]
    first.with_extra("mine", {"a": [1]}).save(tmp_path, report=False)
    chunks.clear()
    for same in ({}, {"draws": kept}):
        tiny.assert_same_run(tiny.fit(**options, **same), first)
    assert chunks == [] and "mine" in hmcjax.load(tmp_path).extras

    result = (tmp_path / "posterior.nc").read_bytes()
    chunks.interrupt_at = 1
    tiny.fit(draws=kept + 30, **options)
    (tmp_path / "posterior.nc").write_bytes(result)  # as if it had been killed
    longer = tiny.fit(**options)
    assert longer.draws["k"].shape[1] == kept + 30
    np.testing.assert_array_equal(longer.draws["site"][:, :kept], first.draws["site"])


def test_a_finished_run_is_not_sampled_again_and_keeps_its_extras(out, whole, no_tables):
    whole.with_extra("mine", {"a": [1]}).save(out, overwrite=True, report=False)
    (out / "spins.csv").unlink()
    no_tables()
    again = tiny.fit(tiny.trace(name="renamed.csv"), out=out, resume=True)
    tiny.assert_same_run(again, whole)
    assert "mine" in hmcjax.load(out).extras
    assert (out / "spins.csv").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": tiny.trace((1, 3))}, "with other data"),
        ({"sites": tiny.SITES.with_abundance(0.002)}, "with other sites"),
        ({"seed": 5}, r"with seed 0 \(now 5\)"),
        ({"noise": None, "capacity": 5}, r"capacity 6 \(now 5\), noise 0.02 \(now not given\)"),
        ({"known": hmcjax.ReferenceSpins([1], [2])}, "other known spins"),
        ({"draws": 5}, "already has"),
        ({"resume": False}, "already holds another run.*--resume.*--overwrite"),
        ({"overwrite": True}, "only one"),
    ],
)
def test_other_input_is_refused_and_harms_nothing(out, no_tables, change, message):
    before = tiny.contents(out)
    no_tables()
    with pytest.raises(InputError, match=message):
        tiny.fit(**{"out": out, "resume": True, **change})
    assert tiny.contents(out) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "another run"),
        ({"resume": True, "seed": 1}, "seed"),
        ({"resume": True, "draws": 99}, "missing"),
    ],
)
def test_a_result_without_a_checkpoint_is_safe(tmp_path, whole, no_tables, change, message):
    before = tiny.contents(whole.save(tmp_path, report=False))
    no_tables()
    with pytest.raises(InputError, match=message):
        tiny.fit(out=tmp_path, **change)
    assert tiny.contents(tmp_path) == before


def test_a_result_saved_over_the_run_is_not_replaced_by_resuming(out):
    tiny.fit(seed=1).save(out, overwrite=True, report=False)
    with pytest.raises(InputError, match="seed 1"):
        tiny.fit(out=out, resume=True)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_checkpoint_is_named_and_left_alone(out, no_tables, damage):
    content = bytearray((out / CHECKPOINT).read_bytes())
    content[len(content) // 2 : len(content) // 2 + 200] = bytes(range(200))
    (out / CHECKPOINT).write_bytes({"empty": b"", "cut": content[:900]}.get(damage, content))
    before = tiny.contents(out)
    no_tables()
    with pytest.raises(InputError, match="state.npz is damaged"):
        tiny.fit(out=out, resume=True)
    assert tiny.contents(out) == before


def test_a_damaged_result_is_made_again_from_the_checkpoint(out, whole, chunks):
    (out / "posterior.nc").write_bytes(b"not netCDF")
    tiny.fit(out=out, resume=True)
    tiny.assert_same_run(hmcjax.load(out), whole)
    assert len(chunks) <= 1


@pytest.mark.parametrize("options", [{"resume": True, "draws": 60}, {"overwrite": True, "seed": 1}])
def test_a_full_disk_harms_nothing(out, monkeypatch, options):
    before = tiny.contents(out)
    fill_disk(monkeypatch, after=0)
    with pytest.raises(InputError, match="disk is full"):
        tiny.fit(out=out, **options)
    assert tiny.contents(out) == before


def test_an_overwritten_result_stands_until_the_new_one_is_saved(out, whole, monkeypatch):
    with monkeypatch.context() as patch:
        fill_disk(patch, after=1)
        with pytest.raises(InputError, match="disk is full.*--resume"):
            tiny.fit(out=out, overwrite=True, seed=1)
    tiny.assert_same_run(hmcjax.load(out), whole)
    tiny.fit(out=out, resume=True, seed=1)
    tiny.assert_same_run(hmcjax.load(out), tiny.fit(seed=1))


def test_a_start_and_notes_can_be_given(whole):
    problem = pose(tiny.trace(), tiny.SITES, **tiny.SETTINGS)
    start = problem.start(0)
    filled = type(start.slots)(start.slots.values, start.slots.rank, start.slots.count + 1)
    result = solve(problem, start=start.with_slots(filled), notes=["warm"], progress=False)
    assert result.notes == ("warm",)
    assert not np.array_equal(result.statistics.betas, whole.statistics.betas)


def test_an_axis_that_cannot_be_checked_is_a_note_and_no_warning():
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = tiny.fit(tiny.trace()[np.arange(60) % 6])
    assert "could not be checked" in " ".join(result.notes)
    assert "could not be checked" not in " ".join(str(warning.message) for warning in raised)


def test_recover_describes_every_setting():
    settings = pose(tiny.trace(), tiny.SITES).settings.as_json()
    assert [name for name in settings if name not in hmcjax.recover.__doc__] == []
