"""Whole commands from a cold start: a new process, with the compilation cache off.

A fit includes reading, compiling, sampling, saving and its report. A screening saves every defect's
result but, as by default, writes no reports. Its detection rate is compared with that of separate
fits of its first defects, with other seeds.
"""

import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hmcjax
from benchmarks.harness import data_file
from benchmarks.processes import in_processes, time_command
from benchmarks.simulations import (
    FIELD_GAUSS,
    NOISE,
    PULSES,
    QUICK_SETTINGS,
    STRONG_KHZ,
    simulated_trace,
)
from benchmarks.speed.bench import DEFAULT, Bench, Figure
from hmcjax.analysis.metrics import Score, score

DEFAULT_OPTIONS = ("--couplings", "table", "--noise", str(NOISE))
MEASURED_TRACE = "nv401G-n32.csv"
MEMORY_LIMIT_MB = 2000
SEPARATE_FITS = 10


def _write_csv(path: Path, **columns: np.ndarray) -> Path:
    path.parent.mkdir(exist_ok=True)
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="")
    return path


def _write_trace(path: Path, trace: hmcjax.Trace) -> Path:
    return _write_csv(path, tau_us=trace.tau_us, signal=trace.signal)


def _cold(bench: Bench, folder: Path, *arguments: Any) -> dict[str, float]:
    """Run a command on the benchmark's sites, with its results in `folder`/out."""
    words = [*arguments, "--out", folder / "out", "--quiet"]
    if bench.quick:
        sites, (x, y, z) = bench.sites, bench.sites.position_ang.T
        couplings = {"a_par_khz": sites.a_par_khz, "a_perp_khz": sites.a_perp_khz}
        words += ["--sites", _write_csv(folder / "sites.csv", x=x, y=y, z=z, **couplings)]
        words += [f"--{name.replace('_', '-')}={value}" for name, value in QUICK_SETTINGS.items()]
    elif bench.table == "dft":
        words += ["--sites", data_file("nv-2.txt")]
    job = partial(time_command, [*map(str, words), *([] if bench.quick else ["--no-cache"])])
    return in_processes([job], cache=bench.quick)[0]


def cold_fit(bench: Bench, *options: str) -> dict[str, float]:
    """`hmcjax fit` on a simulated bath of 15 spins."""
    with tempfile.TemporaryDirectory() as name:
        path = _write_trace(Path(name, "trace.csv"), bench.trace())
        measurement = "--pulses", PULSES, "--field", FIELD_GAUSS
        return _cold(bench, Path(name), "fit", path, *measurement, *options)


def _default_fit(bench: Bench) -> dict[str, float]:
    return bench.kept("fit: simulated", partial(cold_fit, bench, *DEFAULT_OPTIONS))


def _measured_fit(bench: Bench, path: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        return _cold(bench, Path(name), "fit", path, "--pulses", 32, "--field", 401)


def fit_figures(bench: Bench) -> list[Figure]:
    def rows(name: str, timed: dict[str, float], seconds: float) -> list[Figure]:
        return [
            Figure(f"{name}, cold", timed["seconds"], "s", at_most=seconds),
            Figure(f"{name}, peak memory", timed["peak_mb"], "MB", at_most=MEMORY_LIMIT_MB),
        ]

    simulated, path = rows("a simulated bath", _default_fit(bench), 15), data_file(MEASURED_TRACE)
    if path is None:
        note = "it is not in HMCJAX_DATA"
        return [*simulated, Figure(MEASURED_TRACE, None, "s", at_most=90, note=note)]
    timed = bench.kept("fit: measured", partial(_measured_fit, bench, path))
    return simulated + rows(MEASURED_TRACE, timed, 90)


def _defects(bench: Bench, count: int) -> tuple[list[hmcjax.Bath], list[hmcjax.Trace]]:
    """Baths of 5 to 20 spins, in an order that gives the first few the whole range."""
    baths = [hmcjax.random_bath(bench.sites, 5 + 7 * n % 16, seed=[1, n]) for n in range(count)]
    return baths, [simulated_trace(bath, n, points=bench.points) for n, bath in enumerate(baths)]


def _rates(posteriors: Sequence[hmcjax.Posterior], baths: Sequence[hmcjax.Bath]) -> list[float]:
    """Below 25 kHz, and from there up."""
    pairs = zip(posteriors, baths, strict=False)
    scores = (score(*pair, edges_khz=(0, STRONG_KHZ, np.inf)) for pair in pairs)
    return Score.pool(scores).detection_rate.tolist()


def _screen(bench: Bench, count: int) -> dict[str, Any]:
    baths, traces = _defects(bench, count)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for number, trace in enumerate(traces):
            _write_trace(folder / "traces" / f"{number:06}.csv", trace)
        measurement = "--pulses", PULSES, "--field", FIELD_GAUSS
        timed = _cold(bench, folder, "screen", folder / "traces", *measurement, *DEFAULT_OPTIONS)
        posteriors = [hmcjax.load(run) for run in sorted((folder / "out" / "defects").iterdir())]
    if len(posteriors) != count:
        raise RuntimeError(f"The screening fitted only {len(posteriors)} of {count} defects.")
    first = _rates(posteriors[:SEPARATE_FITS], baths)
    return timed | {"rates": _rates(posteriors, baths), "first_rates": first}


def _fit_separately(bench: Bench, count: int) -> list[float]:
    baths, traces = _defects(bench, count)
    settings = (QUICK_SETTINGS if bench.quick else {}) | DEFAULT
    with warnings.catch_warnings(action="ignore", category=hmcjax.FitWarning):
        fits = [hmcjax.recover(t, bench.sites, seed=1, progress=False, **settings) for t in traces]
    return _rates(fits, baths)


def screening_figures(bench: Bench) -> list[Figure]:
    count = min(bench.defects, 2) if bench.quick else bench.defects
    few, single = min(count, SEPARATE_FITS), _default_fit(bench)
    screened = bench.kept(f"screening: {count} defects", partial(_screen, bench, count))
    separate = bench.kept(
        f"screening: {few} separate fits", partial(bench.apart, _fit_separately, bench, few)
    )
    each = screened["seconds"] / count
    rows = [
        Figure("one hmcjax fit, cold", single["seconds"], "s"),
        Figure("hmcjax screen, cold, a defect", each, "s", note=f"{count} defects"),
        Figure("hmcjax screen, peak memory", screened["peak_mb"], "MB"),
        Figure("a defect against one fit", each / single["seconds"], "×", at_most=0.25),
    ]
    for band, name in enumerate(("below 25 kHz", "from 25 kHz")):
        first = screened["first_rates"][band]
        note = f"first {few}: {first:.3f} screened, {separate[band]:.3f} fitted separately"
        rows.append(Figure(f"detection {name}", screened["rates"][band], note=note))
    return rows
