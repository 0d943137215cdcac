"""What a fit took as given. The data often cannot check it, so every result states it."""

from typing import Any

import numpy as np

from hmcjax.analysis.record import FitRecord
from hmcjax.physics.trace import Experiment

TAU_CONVENTION = "half the spacing between π pulses"


def nitrogen(record: FitRecord) -> str:
    """The host nucleus in the model: "14", "15" or "none"."""
    drawn = [mass for mass in ("14", "15") if any(n.startswith(f"n{mass}_") for n in record.draws)]
    return drawn[0] if drawn else "none"


def has_transition(experiment: Experiment) -> bool:
    """Whether the levels are m_s = 0 and ±1, which `transition` describes."""
    return bool((np.abs(experiment.levels) == [0, 1]).all())


def loses_sign(record: FitRecord) -> bool:
    """Whether the levels are ±m_s at every point, so that A∥ and −A∥ give the same signal."""
    return not any(trace.levels.sum(axis=1).any() for trace in record.traces)


def assumptions(record: FitRecord, index: int) -> dict[str, Any]:
    """What was assumed of one trace. Each setting lists the distinct values of its points."""
    trace = record.traces[index]
    return {
        "levels": np.unique(trace.levels, axis=0).tolist(),
        "transition": np.unique(trace.transition).tolist() if has_transition(trace) else None,
        "tilt_deg": np.unique(trace.tilt_deg).tolist(),
        "field_gauss": np.unique(trace.field_gauss).tolist(),
        "pulses": np.unique(trace.pulses).tolist(),
        "nitrogen": nitrogen(record),
        "tau": TAU_CONVENTION,
    }
