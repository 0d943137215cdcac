"""Tables of many defects."""

import io

import pandas as pd
import pytest

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers.traces import read_defects, read_trace

pytestmark = pytest.mark.filterwarnings("error")
SETTINGS = {"pulses": 16, "field_gauss": 403}


def table(names, heading="defect"):
    rows = [(name, tau, at + tau) for at, name in enumerate(names) for tau in (0.5, 1.5, 2.5)]
    return pd.DataFrame(rows, columns=[heading, "tau_us", "signal"])


def text(frame):
    return io.StringIO(frame.to_csv(index=False))


@pytest.mark.parametrize("heading", ["defect", "Defect ID", "NV", "nv_index", "centre", "emitter"])
def test_defects_are_kept_apart_in_any_order_of_rows(heading):
    traces = read_defects(text(table([7, 3], heading).sort_values("tau_us")), **SETTINGS)
    assert {name: trace.signal.tolist() for name, trace in traces.items()} == {
        "7": [0.5, 1.5, 2.5],
        "3": [1.5, 2.5, 3.5],
    }


def test_a_workbook_with_merged_cells():
    table([7, 3]).set_index(["defect", "tau_us"]).to_excel(file := io.BytesIO())
    with pytest.warns(FitWarning, match="defect above"):
        traces = read_defects(io.BytesIO(file.getvalue()), **SETTINGS)
    assert {name: len(trace) for name, trace in traces.items()} == {"7": 3, "3": 3}


def test_defects_side_by_side():
    content = "tau_us,NV1,NV1_err,NV12,NV12_err\n0.5,0.9,0.1,0.7,0.2\n"
    traces = read_defects(io.StringIO(content), **SETTINGS)
    found = {name: (trace.signal[0], trace.noise[0]) for name, trace in traces.items()}
    assert found == {"NV1": (0.9, 0.1), "NV12": (0.7, 0.2)}
    assert read_trace(io.StringIO(content), signal_column="NV12", **SETTINGS).signal[0] == 0.7


def test_a_file_of_one_defect_gives_one_entry():
    assert read_trace(text(table(["a"])), **SETTINGS).name == "a"
    assert list(read_defects(([0.5, 1.5], [0.9, 0.8]), **SETTINGS)) == ["trace"]


@pytest.mark.parametrize("heading", ["name", "id", "sample", "spot"])
def test_any_label_of_repeated_sweeps_is_asked_about(heading):
    frame = table(["a", "b"], heading)
    with pytest.raises(InputError, match="--defect-column 1.*--defect-column none"):
        read_trace(text(frame), **SETTINGS)
    assert list(read_defects(text(frame), defect_column=heading, **SETTINGS)) == ["a", "b"]
    assert len(read_trace(text(frame), defect_column="none", **SETTINGS)) == 6


def test_numbered_runs_are_repeats_on_one_defect():
    assert len(read_trace(text(table([1, 2], "run")), **SETTINGS)) == 6


def test_one_bad_defect_does_not_stop_the_others():
    frame = table(["a", "b", "c"]).assign(noise=[0.1] * 4 + [-1] + [0.1] * 4)
    with pytest.warns(FitWarning, match="Left out the defect b: line 6"):
        assert list(read_defects(text(frame), **SETTINGS)) == ["a", "c"]


def test_names_are_never_paths_or_formulas():
    names = [
        "../../up",
        "/root",
        "C:\\x",
        "..",
        "=SUM(A1)",
        "@a",
        "-1+1",
        "<b>",
        "a\x1bb",
        "é" * 300,
    ]
    frame = table([*names, "nv", "NV"])
    traces = read_defects(frame, **SETTINGS)
    assert list(traces) == [
        *("_.._.._up", "_root", "C__x", "_", "_=SUM(A1)", "_@a", "_-1+1", "_b_", "a_b", "é" * 30),
        *("nv", "NV_12"),
    ]
    for name, first in (("=SUM(A1)", 4.5), ("_=SUM(A1)", 4.5), ("nv", 10.5), ("NV_12", 11.5)):
        assert read_trace(frame, defect=name, **SETTINGS).signal[0] == first


def test_a_row_without_a_defect_is_refused():
    frame = table(["a", "b"])
    frame.loc[4, "defect"] = None
    with pytest.raises(InputError, match="line 6.*names no defect"):
        read_defects(text(frame), **SETTINGS)
