"""However a table is saved, the same numbers come out, or an InputError."""

import contextlib
import io

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hmcjax.errors import InputError
from hmcjax.readers.sites import read_sites
from hmcjax.readers.spin_lists import read_spins
from hmcjax.readers.traces import read_points

pytestmark = pytest.mark.filterwarnings("ignore:.*counts the rows")
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TITLES = ["", "Sample 7 at 4 K", "# cooled on 2024-01-02", "# Coherence trace", "% run 12, 401 G"]


@st.composite
def styles(draw):
    separator = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]))
    return {
        "separator": separator,
        "decimal": draw(st.sampled_from(".,")),
        "number": draw(st.sampled_from(["{:.4f}", "{:.7e}", "{:+.7E}"])),
        "quoted": draw(st.booleans()),
        "encoding": draw(st.sampled_from(ENCODINGS)),
        "end": draw(st.sampled_from(["\n", "\r\n", "\r"])),
        "case": draw(st.sampled_from([str, str.lower, str.upper])),
        "title": draw(st.sampled_from(TITLES)),
        "gap": draw(st.sampled_from([None, "", "# paused", separator * 2])),
        "index": draw(st.sampled_from([None, "index", "#"])),
    }


def saved(headings, rows, style):
    cells = [[style["number"].format(v).replace(".", style["decimal"]) for v in r] for r in rows]
    if style["quoted"] or (style["decimal"] == "," and "," in style["separator"]):
        cells = [[f'"{cell}"' for cell in row] for row in cells]
    # Windows-1252 has no capital µ.
    headings = [style["case"](heading).replace("Μ", "µ") for heading in headings]
    if headings and style["index"]:
        headings = [style["index"], *headings]
        cells = [[str(at), *row] for at, row in enumerate(cells)]
    lines = [style["separator"].join(row) for row in (headings, *cells)]
    if style["gap"] is not None:
        lines.insert(2, style["gap"])
    return io.BytesIO(style["end"].join([style["title"], *lines]).encode(style["encoding"]))


def numbers(low, high):
    return st.integers(round(low * 1e4), round(high * 1e4)).map(lambda value: value / 1e4)


def tables(*columns):
    return st.lists(st.tuples(*columns), min_size=3, max_size=12).map(np.array)


@settings(max_examples=200)
@given(tables(numbers(0.1, 50), numbers(-1, 1), numbers(0.001, 0.1)), styles())
def test_a_trace_with_a_header(rows, style):
    points = read_points(saved(["Tau (µs)", "Signal", "Error"], rows, style))
    np.testing.assert_array_equal(np.c_[points.tau_us, points.signal, points.noise], rows)


@settings(max_examples=150)
@given(tables(numbers(0.1, 50), numbers(-1, 1)), styles())
def test_a_trace_without_a_header(rows, style):
    points = read_points(saved([], rows, style))
    np.testing.assert_array_equal(np.c_[points.tau_us, points.signal], rows)


@given(tables(numbers(-200, 200), numbers(6, 200)), styles())
def test_sites_and_spins(rows, style):
    for read in (read_sites, read_spins):
        found = read(saved(["A_par (kHz)", "A_perp (kHz)"], rows, style))
        np.testing.assert_allclose(np.c_[found.a_par_khz, found.a_perp_khz], rows, rtol=1e-14)


PIECES = [*'019.,;\t\n\n -e#"(', "tau", "signal", "error", "ns", "nan", "a_par_khz", "a_perp_khz"]


@pytest.mark.filterwarnings("ignore::hmcjax.errors.FitWarning")
@settings(max_examples=300)
@given(st.binary() | st.lists(st.sampled_from(PIECES), min_size=5).map("".join).map(str.encode))
@example(b"\xff\xfe1")
def test_anything_else_gives_finite_numbers_or_an_input_error(content):
    with contextlib.suppress(InputError):
        points = read_points(io.BytesIO(content))
        assert np.isfinite(points.tau_us).all() and np.isfinite(points.signal).all()
    with contextlib.suppress(InputError):
        assert np.isfinite(read_spins(io.BytesIO(content)).a_par_khz).all()
