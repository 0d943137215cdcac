"""MATLAB, HDF5, netCDF, JSON and xarray: τ and the signal among nested keys."""

import io
import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers import binary
from hmcjax.readers.traces import read_defects, read_points, read_trace

pytestmark = pytest.mark.filterwarnings("error")
TAU = np.arange(1, 13) * 0.125
SIGNALS = np.cos(np.outer([1, 2, 3], TAU)).round(3)
SIGNAL, BARS = SIGNALS[0], np.outer([0.01, 0.02, 0.03], np.ones(12))
NAMES = ["left", "mid", "right"]
SETTINGS = {"pulses": 16, "field_gauss": 403}


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """A child process for each file would take most of the time. test_hostile.py starts some."""
    monkeypatch.setattr(binary, "read_isolated", binary.read_here)


def as_json(tree):
    return io.StringIO(json.dumps(tree, default=np.ndarray.tolist))


def as_mat(tree, **options):
    def cells(value):
        if isinstance(value, dict):
            return {key: cells(item) for key, item in value.items()}
        if not isinstance(value, list):
            return value
        array = np.empty(len(value), object)
        array[:] = [cells(item) for item in value]
        return array

    scipy.io.savemat(file := io.BytesIO(), cells(tree), **options)
    return io.BytesIO(file.getvalue())


def as_hdf5(tree):
    def write(group, items):
        for key, value in items:
            if isinstance(value, list) and not isinstance(value[0], str):
                value = {str(at): item for at, item in enumerate(value)}
            if isinstance(value, dict):
                write(group.create_group(key), value.items())
            else:
                (group.attrs if np.isscalar(value) else group)[key] = value

    with h5py.File(file := io.BytesIO(), "w") as root:
        write(root, tree.items())
    return io.BytesIO(file.getvalue())


def as_mat73(tree):
    """MATLAB's layout: transposed arrays, UTF-16 text, and cells and structs by reference."""

    def references(group, key, items):
        made = [write(refs, f"r{len(refs)}", item).ref for item in items]
        return group.create_dataset(key, data=np.array([made], h5py.ref_dtype).T)

    def write(group, key, value):
        if isinstance(value, dict):
            node, kind = group.create_group(key), "struct"
            for name, item in value.items():
                write(node, name, item)
        elif isinstance(value, list) and isinstance(value[0], dict):
            node, kind = group.create_group(key), "struct"
            for name in value[0]:
                references(node, name, [item[name] for item in value])
        elif isinstance(value, list):
            node, kind = references(group, key, value), "cell"
        else:
            kind = "char" if isinstance(value, str) else "double"
            data = np.frombuffer(value.encode("utf-16-le"), "<u2") if kind == "char" else value
            node = group.create_dataset(key, data=np.atleast_2d(data).T, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        refs = root.create_group("#refs#")
        for key, value in tree.items():
            write(root, key, value)
    return io.BytesIO(b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:])


def as_npz(tree):
    np.savez(file := io.BytesIO(), **tree)
    return io.BytesIO(file.getvalue())


FORMATS = [as_json, as_mat, as_mat73, as_hdf5, dict]
ONE = {
    "flat": {"note": "A", "signal": SIGNAL, "tau_ns": TAU * 1e3, "gates": np.arange(4.0)},
    "nested": {"data": {"sweep": {"taus": TAU}, "result": {"contrast": SIGNAL}}, "seconds": 60},
    "unit beside": {"tau": TAU * 1e3, "tau_unit": "ns", "y": SIGNAL},
    "values": {"delay": {"values": TAU * 1e-6, "unit": "s"}, "signal": {"mean": SIGNAL}},
    "one matrix": {"data": np.c_[TAU, SIGNAL], "laser_nm": 520},
    "named columns": {"data": np.c_[SIGNAL, TAU * 1e3], "columns": ["signal", "tau (ns)"]},
    "x and y": {"scan": {"y": SIGNAL, "x": TAU}, "image": np.ones((4, 5, 6))},
    "a spectrum too": {
        "odmr": {"freq": np.arange(7.0), "signal": np.ones(7)},
        "xy8": {"tau": TAU, "signal": SIGNAL},
    },
}
MANY = {
    "rows": {"names": NAMES, "tau_us": TAU, "counts": SIGNALS, "counts_err": BARS},
    "columns": {"nv": NAMES, "tau": TAU, "signal": SIGNALS.T, "signal_ste": BARS.T},
    "own axes": {"ids": NAMES, "tau": np.tile(TAU, (3, 1)), "signal": SIGNALS, "std": BARS},
    "groups": {
        name: {"tau": TAU, "signal": signal, "noise": bars}
        for name, signal, bars in zip(NAMES, SIGNALS, BARS, strict=True)
    },
    "by name": {
        "tau": TAU,
        "signal": dict(zip(NAMES, SIGNALS, strict=True)),
        "error": dict(zip(NAMES, BARS, strict=True)),
    },
    "records": {
        "tau": TAU,
        "defects": [
            {"name": name, "signal": signal, "noise": bars}
            for name, signal, bars in zip(NAMES, SIGNALS, BARS, strict=True)
        ],
    },
    "long": {
        "defect": np.repeat(NAMES, 12).tolist(),
        "tau": np.tile(TAU, 3),
        "signal": SIGNALS.ravel(),
        "noise": BARS.ravel(),
    },
}


def assert_three_defects(traces):
    assert [trace.name for trace in traces.values()] == list(traces) == NAMES
    found = [[trace.tau_us, trace.signal, trace.noise] for trace in traces.values()]
    np.testing.assert_allclose(found, np.stack([[TAU] * 3, SIGNALS, BARS], axis=1))


@pytest.mark.parametrize("layout", ONE)
def test_one_trace_in_every_format(layout):
    for save in FORMATS:
        points = read_points(save(ONE[layout]))
        np.testing.assert_allclose([points.tau_us, points.signal], [TAU, SIGNAL])


@pytest.mark.parametrize("layout", MANY)
def test_many_defects_in_every_format(layout):
    for save in FORMATS + [as_npz] * (layout in ("rows", "columns", "own axes", "long")):
        assert_three_defects(read_defects(save(MANY[layout]), **SETTINGS))
        with pytest.raises(InputError, match=r"3 defects \(left, mid, right\).*--defect"):
            read_trace(save(MANY[layout]), **SETTINGS)
        trace = read_trace(save(MANY[layout]), defect="MID", **SETTINGS)
        np.testing.assert_allclose(trace.signal, SIGNALS[1])


@pytest.mark.parametrize("options", [{"format": "4"}, {"do_compression": True}])
def test_older_and_compressed_matlab_files(options):
    points = read_points(as_mat({"tau": TAU, "signal": SIGNAL}, **options))
    assert points.signal.tolist() == SIGNAL.tolist()


@pytest.mark.parametrize("orient", ["columns", "records", "index", "split", "table", "lines"])
def test_json_as_pandas_writes_it(orient):
    options = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    text = pd.DataFrame(MANY["long"]).to_json(**options)
    assert_three_defects(read_defects(io.StringIO(text), **SETTINGS))


@pytest.mark.parametrize("engine", [None, "scipy", "h5netcdf"])
def test_xarray_and_netcdf_keep_units_and_settings(engine, tmp_path):
    source = xr.Dataset(
        {"signal": (("wait", "centre"), SIGNALS.T), "noise": (("centre", "wait"), BARS)},
        {"wait": ("wait", TAU * 1e3, {"units": "ns"}), "centre": NAMES},
        {"pulses": 16, "field_mT": 40.3},
    ).assign(tilt_deg=("centre", [0, 20, 40]))
    if engine:
        packed = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -9999}
        source.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"signal": packed})
    assert_three_defects(traces := read_defects(tmp_path / "a.nc" if engine else source))
    last = traces["right"]
    assert (last.pulses[0], last.field_gauss[0], last.tilt_deg[0]) == (16, 403, 40)


def test_json_as_people_edit_it():
    text = '```json\n// run 3\n{"note": "a,] // #", "tau": [1, 2,], # µs\n "y": [3, 4],}\n```'
    assert read_points(io.StringIO(text)).signal.tolist() == [3, 4]


def test_a_dimension_of_pulses_is_one_defect():
    array = xr.DataArray(SIGNALS, {"pulses": [8, 16, 32], "tau": TAU})
    assert read_trace(array, field_gauss=403).pulses.tolist() == np.repeat([8, 16, 32], 12).tolist()


@pytest.mark.parametrize("save", FORMATS)
def test_an_ambiguous_file_lists_its_shapes_and_the_option(save):
    tree = {"rabi": {"tau": TAU[:5], "signal": SIGNAL[:5]}, "xy8": {"tau": TAU, "signal": SIGNAL}}
    with pytest.raises(InputError, match=r"(?s)--tau-column.*--field.*rabi/tau \(5,\)"):
        read_trace(save(tree))
    for settled in ({"tau_column": "xy8/tau"}, {"signal_column": "xy8.signal"}, {"sheet": "xy8"}):
        assert read_points(save(tree), **settled).signal.tolist() == SIGNAL.tolist()


def test_several_signals_on_one_axis_are_asked_about():
    tree = {"tau": TAU, "raw": {"signal": SIGNALS[1]}, "processed": {"signal": SIGNAL}}
    with pytest.raises(InputError, match=r"(?s)--signal-column.*raw/signal \(12,\)"):
        read_points(tree)
    assert read_points(tree, signal_column="processed/signal").signal.tolist() == SIGNAL.tolist()


def test_the_nearest_setting_is_taken_and_an_option_overrules_it():
    tree = {"field": 10, "xy8": {"tau": TAU, "signal": SIGNAL, "field": 403, "xy8_order": 4}}
    trace = read_trace(as_json(tree))
    assert (trace.field_gauss[0], trace.pulses[0]) == (403, 32)
    with pytest.warns(FitWarning, match="403, but 401 was passed"):
        assert read_trace(as_json(tree), field_gauss=401).field_gauss[0] == 401


def test_a_sweep_over_blocks_takes_its_fixed_tau_from_the_file():
    tree = {"xy4_blocks": np.arange(1, 13), "signal": SIGNAL, "tau_ns": 2958}
    trace = read_trace(as_mat(tree), field_gauss=403)
    assert (trace.pulses[-1], set(trace.tau_us)) == (48, {2.958})


def test_rows_without_names_are_numbered_or_combined_or_repeats():
    source = (TAU, SIGNALS[:2])
    assert list(read_defects(source, **SETTINGS)) == ["1", "2"]
    assert len(read_trace(source, defect_column="none", **SETTINGS)) == 24
    combined = read_trace(source, combine="difference", **SETTINGS)
    np.testing.assert_allclose(combined.signal, SIGNALS[0] - SIGNALS[1])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('{"tau": [1, 2],\n "signal": [1 2]}', {}, "line 2.*not valid JSON"),
        ('{"tau": [1, 2], "tau": [3, 4], "signal": [1, 2]}', {}, "one key twice"),
        ('{"tau": [1, 2], "signal": [1, 2, 3]}', {}, r"equal length.*signal \(3,\)"),
        ('{"tau": [1, 2], "signal": [1, 2]}', {"signal_column": "y"}, r"'y'.*tau \(2,\)"),
        ('{"tau": [1, 2], "signal": [1, 2]}', {"sheet": "a"}, "no group"),
        ('{"tau": [1, 2], "signal": [1, 2]}', {"defect": "a"}, "no defect named"),
        ('{"tau": [1, 2, 3], "signal": [1, "high", 2]}', {}, "row 2: 'high'"),
        ("{}", {}, "holds nothing"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(InputError, match=message):
        read_points(io.StringIO(text), **options)
