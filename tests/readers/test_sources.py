"""Formats other than text, and what is never opened."""

import io
import os
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers.table import MAX_BYTES, MAX_CELLS, MAX_ROWS
from hmcjax.readers.traces import read_points

TAU = np.arange(1, 21) * 0.125
SIGNAL = np.cos(TAU).round(3)
FRAME = pd.DataFrame({"tau_ns": TAU * 1000, "signal": SIGNAL})


def written(write):
    file = io.BytesIO()
    write(file)
    file.seek(0)
    return file


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


SOURCES = {
    "pair": lambda: (TAU, SIGNAL),
    "converted series": lambda: (FRAME.tau_ns / 1000, FRAME.signal),
    "columns": lambda: np.c_[TAU, SIGNAL],
    "rows": lambda: np.array([TAU, SIGNAL]),
    "dict": lambda: FRAME.to_dict("list"),
    "frame": lambda: FRAME,
    "series": lambda: FRAME.set_index("tau_ns").signal,
    "xarray": lambda: xr.DataArray(SIGNAL, {"tau_ns": TAU * 1000}, name="signal"),
    "timedelta": lambda: {"tau": pd.to_timedelta(FRAME.tau_ns, unit="ns"), "signal": SIGNAL},
    "records": lambda: FRAME.to_records(index=False),
    "npy": lambda: written(lambda file: np.save(file, np.c_[TAU, SIGNAL])),
    "npz": lambda: written(lambda file: np.savez(file, signal=SIGNAL, tau_ns=TAU * 1000)),
    "bare npz": lambda: written(lambda file: np.savez_compressed(file, TAU, SIGNAL)),
    "savetxt": lambda: written(lambda file: np.savetxt(file, [TAU, SIGNAL])),
    "to_csv": lambda: written(FRAME.to_csv),
    "to_string": lambda: io.StringIO(FRAME.to_string()),
    "to_excel": lambda: written(lambda file: FRAME.to_excel(file, startrow=2, startcol=1)),
}


@pytest.mark.filterwarnings("ignore:.*counts the rows")
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_points(kind):
    points = read_points(SOURCES[kind]())
    np.testing.assert_array_equal([points.tau_us, points.signal], [TAU, SIGNAL])


def test_a_sheet_must_be_chosen_only_among_several_tables():
    notes, first, second = [["pulses", 8]], [["tau", "y"], [1, 0.5]], [["tau", "y"], [2, 0.5]]
    assert read_points(workbook(notes=notes, a=first)).tau_us[0] == 1
    with pytest.raises(InputError, match="'a', 'b'.*--sheet"):
        read_points(workbook(a=first, b=second))
    assert read_points(workbook(a=first, b=second), sheet="B").tau_us[0] == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (([1, 2], [1]), "equal length"),
        (([], []), "empty"),
        ((TAU, SIGNAL + 1j), "complex"),
        ((TAU * 1000, SIGNAL), "--tau-unit ns"),
        (TAU, "two dimensions"),
        (None, "Give a path"),
        ("no such file.csv", "Cannot read"),
        (io.BytesIO(b"\x93NUMPY\x01\x00"), "damaged"),
        (io.BytesIO(b"PK\x03\x04 cut short"), "damaged"),
        (io.BytesIO(b"\xd0\xcf\x11\xe0"), "Save it as .xlsx"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=message):
        read_points(source)


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("save", [np.save, np.savez, lambda file, array: pickle.dump(array, file)])
def test_nothing_is_unpickled(save, tmp_path):
    array = np.array([MakesFolder(tmp_path / "ran")], dtype=object)
    with pytest.raises(InputError, match="could run code"):
        read_points(written(lambda file: save(file, array)))
    assert not (tmp_path / "ran").exists()


def test_limits(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with (
        zipfile.ZipFile(
            tmp_path / "packed.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as zip_,
    ):
        zip_.write(tmp_path / "large.csv", "tau.npy")
    for source, message in [
        (tmp_path / "large.csv", "64 MB"),
        (tmp_path / "packed.npz", "64 MB when unpacked"),
        (io.StringIO("1,2\n" * (MAX_ROWS + 2)), "1,000,000 rows"),
        (io.StringIO("1," * (MAX_CELLS + 1)), "5,000,000 values"),
        (np.broadcast_to(1.0, (MAX_ROWS + 1, 2)), "1,000,000 rows"),
    ]:
        with pytest.raises(InputError, match=message):
            read_points(source)


def test_other_arrays_in_an_npz_are_named():
    file = written(lambda file: np.savez(file, tau=TAU, signal=SIGNAL, raw=np.ones((3, 20))))
    with pytest.warns(FitWarning, match="raw"):
        assert read_points(file).signal.tolist() == SIGNAL.tolist()
