"""How a run went, apart from its draws."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class RunStatistics:
    """Counts cover the sweeps after warm-up, except `nan_count`. Rung 0 is the cold one."""

    betas: np.ndarray  # (rung,) the frozen ladder
    swaps_tried: np.ndarray  # (rung - 1,) between each rung and the next
    swaps_accepted: np.ndarray  # (rung - 1,)
    round_trips: np.ndarray  # (chain,) journeys from the hottest rung to the cold one and back
    move_names: tuple[str, ...]
    moves_tried: np.ndarray  # (move, rung)
    moves_accepted: np.ndarray  # (move, rung)
    nan_count: int  # proposals rejected because their likelihood was NaN, warm-up included
    sweeps: int  # done so far, warm-up included
    warmup_sweeps: int
    thin: int  # sweeps between kept draws
    seconds: float  # spent sampling
    compile_seconds: float
    stopped: str  # "finished", "converged", "time budget", "interrupted", "failed" or "running"
