"""Any bytes give a trace or an `InputError`, within the limits on size."""

import io
import json
import random
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from hmcjax.errors import InputError
from hmcjax.readers import binary
from hmcjax.readers.sites import read_sites
from hmcjax.readers.table import MAX_BYTES
from hmcjax.readers.traces import read_defects, read_points

pytestmark = [pytest.mark.filterwarnings(f) for f in ("error", "ignore::hmcjax.FitWarning")]
CASES = Path(__file__).parent / "cases"
SAMPLES = {
    **{path.name: path.read_bytes() for path in sorted(CASES.iterdir())},
    "defects": b"defect;tilt_deg;total_time_us;signal;noise\n" + b"a;1;0,5;2;1\nb;2;1,5;3;1\n" * 4,
    "levels": b'# run\n"tau (ns)",level_a,level_b,pulses,y\n' + b"100,1/2,3/2,8,0.5\n" * 5,
    "sites": b"x y z Azz_khz Axz_khz Ayz_khz isotope\n1 2 3 40 5 6 13C\n3 2 1 -9 8 7 29Si\n",
}
PIECES = [
    *(bytes([byte]) for byte in b'\n\r\t ,;"#[]{}-./0\x00\xff'),
    *(b"1e308", b"1e999", b"-1", b"nan", b"null", b"9" * 5000, "²٣µ".encode(), b"tau", b"defect"),
]
OPTIONS = [{}, {}, {"tau_unit": "4ns"}, {"tau_us": 3, "pulses": None}, {"combine": "contrast"}]
KEYS = [
    *("tau", "tau_ns", "signal", "counts", "noise", "defect", "name", "names", "nv0", "nv1", "x"),
    *("1", "2", "pulses", "xy8_order", "field", "tilt", "level_a", "level_b", "units", "data"),
    *("columns", "values", "a_par_khz", "a_perp_khz", "", "a/b"),
]
SINGLES = st.sampled_from([0, 1, 2.5, -3, 8, 1e308, float("nan"), None, True, "ns", "1,5", ""])
SERIES = st.sampled_from(
    [[1, 2, 3], [0.5, 0.25, 0.75], [1, 2], ["a", "b"], [[1, 2, 3], [4, 5, 6]], [[1, 2], [3, 4]]]
)
TREES = st.recursive(
    SINGLES | SERIES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=12,
)


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at, other = rng.randrange(len(content) + 1), rng.randrange(len(content) + 1)
        piece = rng.choice([rng.choice(PIECES), rng.randbytes(2), content[other : other + 30], b""])
        content[at : at + rng.choice([0, 1, len(piece), 40])] = piece
    return bytes(content)


def is_read(content, **options):
    """Whether a reader takes the bytes. Any error but an `InputError` fails the test."""
    try:
        traces = read_defects(io.BytesIO(content), **{"pulses": 8, "field_gauss": 400, **options})
        return all(len(trace) for trace in traces.values())
    except InputError:
        pass
    try:
        return len(read_sites(io.BytesIO(content))) > 0
    except InputError:
        return False


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files(name):
    rng = random.Random(name)
    outcomes = {is_read(mutated(SAMPLES[name], rng), **rng.choice(OPTIONS)) for _ in range(40)}
    assert False in outcomes


@settings(max_examples=150)
@given(st.dictionaries(st.sampled_from(KEYS), SERIES | TREES, min_size=2, max_size=5))
def test_any_json(tree):
    is_read(json.dumps(tree).encode())


def test_many_columns_of_row_numbers():
    assert not is_read(json.dumps({f"k{at}": [1, 2, 3] for at in range(1200)}).encode())


def hdf5(write):
    with h5py.File(file := io.BytesIO(), "w") as root:
        root["tau"] = [0.5, 1.5, 2.5]
        write(root)
    return file.getvalue()


def matlab(**arrays):
    scipy.io.savemat(file := io.BytesIO(), arrays)
    return file.getvalue()


def test_binary_files_are_read_in_a_child_process():
    def write(root):
        root["signal"], root["names"] = [[1, 2, 3], [4, 5, 6]], ["é", "b"]
        root.attrs["pulses"] = 8

    traces = read_defects(io.BytesIO(hdf5(write)), field_gauss=400)
    assert (list(traces), traces["b"].signal.tolist()) == (["é", "b"], [4, 5, 6])
    with pytest.raises(InputError, match="damaged HDF5"):
        read_points(io.BytesIO(hdf5(write)[:900]))


def test_a_crash_of_the_child_is_an_input_error(monkeypatch):
    monkeypatch.setattr(binary, "_CHILD", "import os; os._exit(11)")
    with pytest.raises(InputError, match="damaged MATLAB"):
        read_points(io.BytesIO(matlab(tau=[1, 2])))


def test_a_compressed_matlab_file_cannot_fill_the_memory():
    plain, size = matlab(signal=np.zeros(4)), 2**31
    element = bytearray(plain[128:-32])
    element[4:8], element[-4:] = struct.pack("<I", size + 64), struct.pack("<I", size)
    packed = zlib.compress(element + bytes(10**6))
    with pytest.raises(InputError, match="64 MB when unpacked|damaged"):
        read_points(io.BytesIO(plain[:128] + struct.pack("<II", 15, len(packed)) + packed))


def test_hdf5_never_leads_to_another_file(tmp_path):
    (tmp_path / "other.h5").write_bytes(hdf5(lambda root: None))
    (tmp_path / "raw").write_bytes(np.ones(3).tobytes())

    def write(root):
        root["linked"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "tau")
        root["soft"], root["loop"] = h5py.SoftLink("/linked"), root
        root.create_dataset("stored", (3,), float, external=[(str(tmp_path / "raw"), 0, 24)])
        layout = h5py.VirtualLayout((3,), float)
        layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "tau", (3,))
        root.create_virtual_dataset("virtual", layout)

    assert list(binary.read_here("a.h5", hdf5(write)).values) == ["tau"]


def npz_that_claims(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|S0", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("tau.npy", header.getvalue())
    return file.getvalue()


LARGE = {
    "values": lambda: hdf5(lambda root: root.create_dataset("a", (10**6, 10**6), "f", chunks=True)),
    "text": lambda: hdf5(lambda root: root.create_dataset("a", (10**4,), "S100000", chunks=True)),
    "chunk": lambda: hdf5(
        lambda root: root.create_dataset("a", (3,), "f", chunks=(10**8,), maxshape=(None,))
    ),
    "groups": lambda: hdf5(lambda root: root.create_group("a/" * 40)),
    "npz": lambda: npz_that_claims((10**7,)),
    "lists": lambda: b"[" * 100_000,
    "objects": lambda: b'{"a":' * 100 + b"1" + b"}" * 100,
    "numbers": lambda: b"[" + b"1," * 5_000_001 + b"1]",
    "sparse rows": lambda: json.dumps([{f"k{at}": 1} for at in range(3000)]).encode(),
    "defects": lambda: json.dumps({"tau": [1, 2, 3], "y": [[1, 2, 3]] * 10_001}).encode(),
}


@pytest.mark.parametrize("kind", LARGE)
def test_limits_hold_before_the_memory_is_taken(kind, monkeypatch):
    monkeypatch.setattr(binary, "read_isolated", binary.read_here)
    content = LARGE[kind]()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="past the limit"):
            read_points(io.BytesIO(content))
        assert tracemalloc.get_traced_memory()[1] < MAX_BYTES
    finally:
        tracemalloc.stop()
