import errno
import json
import os
import shutil
import warnings
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis.made_up import TRUE, healthy, lattice, relaxed, trace

from hmcjax import load
from hmcjax.errors import InputError
from hmcjax.physics.sites import Isotope, Sites
from hmcjax.physics.trace import Trace
from hmcjax.store.runs import require_free


def assert_same(one, other):
    if is_dataclass(one):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    elif isinstance(one, tuple):
        assert isinstance(other, tuple)
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(one, other, strict=True)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def result():
    data = trace()[:40]
    second = Trace(
        data.tau_us, data.signal, pulses=16, field_gauss=311, noise=0.01, name="τ/2", notes=["µ"]
    )
    made = relaxed(shape=(2, 30), traces=(trace(), second))
    return replace(made, notes=("a note",)).with_extra("held_out", {"rms": [0.1, np.nan]})


@pytest.fixture(scope="module")
def original(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("saved") / "new" / "run", report=False)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture(scope="module")
def other():
    return healthy(shape=(2, 21))


def test_a_loaded_run_is_whole(result, original):
    assert_same(result, load(original))
    assert repr(load(original / "posterior.nc")) == repr(result)


def test_empty_parts_and_a_large_seed_survive(other, tmp_path):
    bare = replace(
        other,
        warmup={name: values[:, :0] for name, values in other.warmup.items()},
        sites=Sites.from_couplings([20], [30], isotope=Isotope("=1+1", 1.07, 0.01)),
        seed=2**70,
    )
    assert_same(bare, load(bare.save(tmp_path, report=False)))
    assert set(pd.read_csv(tmp_path / "spins.csv")["isotope"]) == {"'=1+1"}


def test_arviz_opens_it(result, original):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
        opened = arviz.from_netcdf(original / "posterior.nc")
        assert len(arviz.summary(opened, var_names=["k", "noise"])) == 3
    draws = opened.posterior
    assert draws["k"].dims == ("chain", "draw")
    assert draws["a_par_khz"].dims == ("chain", "draw", "slot")
    np.testing.assert_array_equal(draws["a_perp_khz"].notnull().sum("slot"), result.draws["k"])
    assert (draws.attrs["format_version"], draws.attrs["seed"]) == (2, 7)
    assert json.loads(draws.attrs["settings"]) == result.settings


def test_the_tables_hold_the_result(result, original):
    table, rows = (
        pd.read_csv(original / "spins.csv", index_col="spin", dtype={"sites": str}),
        result.spins(),
    )
    assert list(table) == list(rows)
    np.testing.assert_allclose(table.iloc[:, :7], rows.iloc[:, :7], atol=1e-5)
    assert tuple(map(int, table["sites"][1].split())) == rows["sites"][1]
    summary = json.loads((original / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["k"]["mode"] == result.k_probabilities().idxmax()
    assert [t["rms_residual"] for t in summary["traces"]] == result.residual_rms().tolist()
    assert summary["extras"] == {"held_out": {"rms": [0.1, None]}}


def test_format_version_1_opens_whole():
    """The file holds made-up draws around TRUE. Never write it again: it stands for old runs."""
    old = load(Path(__file__).with_name("format_1.nc"))
    rows = old.spins(0.9).sort_values("a_par_khz", ascending=False)
    np.testing.assert_allclose(rows[["a_par_khz", "a_perp_khz"]], TRUE, atol=0.05)
    assert rows["sites"].tolist() == [(0,), (1,), (2,)]
    assert old.residual_rms() == pytest.approx([0.01], rel=0.2)
    assert (old.seed, old.settings["couplings"], old.notes) == (7, "relaxed", ("simulated",))
    assert old.extras == {"held_out": {"rms": [0.011]}}
    assert old.statistics.move_names == ("heat bath", "walk")
    assert old.warmup["rms_residual"].shape == (2, 50, 1)
    assert old.sites.distant.count.sum() == pytest.approx(1)
    assert old.detectability(10, 30).item() > 25


def with_all_the_physics():
    """Made-up draws with everything that format version 2 adds."""
    measured = {"pulses": 16, "field_gauss": 311}
    tilted = Trace([1, 2, 3], [0.9, 0.8, 0.7], tilt_deg=[2, 2, 5], **measured)
    outer = Trace([1, 2], [0.9, 0.8], levels=(-1, 1), **measured)
    made = relaxed(shape=(2, 8), traces=(tilted, outer))
    sites = replace(made.sites, tensor_khz=np.arange(27.0).reshape(3, 3, 3), zero_field_mhz=1305.0)
    in_slots, by_trace = 0 * made.draws["a_par_khz"], np.ones((2, 8, 2))
    draws = {"splitting_hz": in_slots + 476, "width_hz": in_slots + 30, "bearing_deg": in_slots + 9}
    draws |= {"azimuth_deg": 70 * by_trace, "n15_a_par_khz": 3030 * by_trace}
    draws["n15_tilt_error_deg"] = 0 * by_trace
    return replace(made, sites=sites, draws=made.draws | draws)


def test_format_version_2_opens_whole(tmp_path):
    """Never write that file again: it stands for the runs that are saved in this version."""
    made, kept = with_all_the_physics(), load(Path(__file__).with_name("format_2.nc"))
    assert_same(kept.traces, made.traces)
    assert_same(kept.sites.tensor_khz, made.sites.tensor_khz)
    assert kept.sites.zero_field_mhz == 1305 and np.nanmean(kept.draws["splitting_hz"]) == 476
    assert kept.draws.keys() >= {"width_hz", "bearing_deg", "azimuth_deg", "n15_a_par_khz"}
    assert_same(made, load(made.save(tmp_path, report=False)))
    with xr.open_dataset(tmp_path / "posterior.nc", group="posterior", engine="h5netcdf") as draws:
        last = [draws[name].dims[-1] for name in ("splitting_hz", "azimuth_deg", "n15_a_par_khz")]
    assert last == ["slot", "trace", "trace"]


def test_another_run_is_refused_until_overwrite(result, other, folder):
    before = contents(folder)
    for attempt in (other.save, require_free, replace(result, extras={}).save):
        with pytest.raises(InputError, match="already holds another run.*overwrite"):
            attempt(folder)
    assert contents(folder) == before
    (folder / "report.html").write_text("of the first run")
    other.save(folder, overwrite=True, report=False)
    assert load(folder).draws["k"].shape == (2, 21)
    assert not (folder / "report.html").exists()


def test_the_same_run_may_be_saved_again_with_more(folder):
    load(folder).with_extra("stability", {"share": [1.0]}).save(folder, report=False)
    assert list(load(folder).extras) == ["held_out", "stability"]


def test_a_checkpoint_is_no_run_and_a_file_is_no_folder(tmp_path):
    (tmp_path / "checkpoint").mkdir()
    (tmp_path / "notes.txt").write_text("mine")
    require_free(tmp_path)
    require_free(tmp_path / "new" / "run")
    assert not (tmp_path / "new").exists()
    with pytest.raises(InputError, match="is a file"):
        require_free(tmp_path / "notes.txt" / "run")
    with pytest.raises(InputError, match="no saved run.*--resume"):
        load(tmp_path)


@pytest.mark.parametrize("room", [0, 1, 2])
def test_a_full_disk_harms_nothing(other, folder, monkeypatch, room):
    before, calls = contents(folder), iter(range(99))

    def fill_up(descriptor):
        if next(calls) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(InputError, match="disk is full"):
        other.save(folder, overwrite=True, report=False)
    assert contents(folder) == before


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.99])
def test_a_cut_file_is_called_damaged_and_is_not_replaced(result, folder, kept):
    file = folder / "posterior.nc"
    os.truncate(file, int(kept * file.stat().st_size))
    with pytest.raises(InputError, match="damaged"):
        load(folder)
    with pytest.raises(InputError, match="another run"):
        result.save(folder)


def test_one_changed_number_is_noticed(folder):
    with h5py.File(folder / "posterior.nc", "r+") as file:
        file["trace_0/signal"][3] += 1e-9
    with pytest.raises(InputError, match="damaged.*checksum"):
        load(folder)


def test_newer_and_foreign_files_are_told_apart(folder):
    with h5py.File(folder / "posterior.nc", "r+") as file:
        file["posterior"].attrs["format_version"] = 3
    with pytest.raises(InputError, match="version 3.*Upgrade"):
        load(folder)
    xr.Dataset({"x": ("n", lattice().a_par_khz)}).to_netcdf(folder / "x.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="not saved by hmcjax"):
        load(folder / "x.nc")
