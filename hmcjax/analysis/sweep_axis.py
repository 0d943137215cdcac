"""The setting that a trace sweeps, which is the horizontal axis of its plots."""

from typing import NamedTuple

import numpy as np

from hmcjax.physics.trace import Experiment

TAU, PULSES = "τ (µs)", "number of pulses"


class SweepAxis(NamedTuple):
    """`curves` lists the points that share every other setting, in rising order of `values`."""

    label: str
    values: np.ndarray
    curves: list[np.ndarray]


def sweep_axis(experiment: Experiment) -> SweepAxis:
    """τ, unless the number of pulses takes more values than τ does."""
    tau, pulses = experiment.tau_us, experiment.pulses.astype(float)
    over_pulses = np.unique(pulses).size > np.unique(tau).size
    values, held = (pulses, tau) if over_pulses else (tau, pulses)
    others = np.column_stack([held, experiment.field_gauss, experiment.levels, experiment.tilt_deg])
    curve = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((values, curve))
    curves = np.split(order, np.flatnonzero(np.diff(curve[order])) + 1)
    return SweepAxis(PULSES if over_pulses else TAU, values, curves)
