"""One small fit, whose shape every test here shares so that it compiles once."""

import math
from contextlib import contextmanager

import jax
import numpy as np

import hmcjax
from hmcjax.xla import Workload, cpu_options

SITES = hmcjax.Sites.from_couplings([12, -35, 60, -80, 110, 45], [15, 22, 40, 35, 50, 60])
SETTINGS = {
    "couplings": "table",
    "capacity": 6,
    "effort": 0.06,
    "noise": 0.02,
    "offset": 0.5,
    "amplitude": 0.5,
    "decay_us": math.inf,
    "bath_strength": 0.0,
}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in SETTINGS.items()]
FLAGS += ["--pulses=16", "--field=311"]


def trace(occupied=(1, 2), points=60, name="nv.csv"):
    bath = hmcjax.Bath(SITES.a_par_khz[list(occupied)], SITES.a_perp_khz[list(occupied)])
    tau_us = np.linspace(0.1, 8, points)
    return hmcjax.simulate(bath, tau_us, pulses=16, field_gauss=311, noise=0.02, name=name)


def fit(data=None, sites=SITES, **options):
    options = {**SETTINGS, "progress": False, "report": False, **options}
    return hmcjax.recover(data or trace(), sites, **options)


def write_columns(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, "%.17g", ",", header=",".join(columns), comments="")
    return str(path)


def write_trace(path, data):
    return write_columns(path, tau_us=data.tau_us, signal=data.signal)


def write_sites(folder):
    return write_columns(
        folder / "sites.csv", a_par_khz=SITES.a_par_khz, a_perp_khz=SITES.a_perp_khz
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_run(first, second):
    for group in ("draws", "warmup"):
        np.testing.assert_equal(getattr(first, group), getattr(second, group))
    for name in ("betas", "moves_accepted", "swaps_accepted", "round_trips", "sweeps", "stopped"):
        np.testing.assert_equal(getattr(first.statistics, name), getattr(second.statistics, name))


@contextmanager
def compilations():
    """Collects an entry for each function that JAX lowers, whatever a cache on disk holds."""
    cpu_options(Workload(many_kernels=True))  # its probes compile once, in whichever test is first
    seen, listening = [], True

    def listen(event, duration, **details):
        if listening and event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        listening = False
