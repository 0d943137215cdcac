"""The plain record of a fit, which every summary, figure and file is made from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.engine import RunStatistics
from hmcjax.model.couplings import kind_of
from hmcjax.physics.signal import FRAME_VARIABLES
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Trace

Summary = TypeVar("Summary")

# Every run has the first four. The others are there if the fit modelled them.
LEAST_EFFECTIVE_DRAWS = 200  # of the log-likelihood, in a fit that has converged
LEAST_EFFECTIVE_DRAWS_OF_A_SPIN = 25  # its probability is then known to about 0.1
SLOT_VARIABLES = (
    *("a_par_khz", "a_perp_khz", "site", "isotope"),
    *("splitting_hz", "width_hz", *FRAME_VARIABLES),
)


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The cold draws of a fit after warm-up, with the data and settings that gave them."""

    draws: dict[str, np.ndarray]
    traces: tuple[Trace, ...]
    sites: Sites
    settings: dict[str, Any]
    statistics: RunStatistics
    warmup: dict[str, np.ndarray]
    seed: int
    notes: tuple[str, ...] = ()
    extras: dict[str, dict[str, list[Any]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if np.size(self.draws["k"]) == 0:
            raise InputError("The run holds no draws after warm-up. Resume it, or run for longer.")
        for name in ("draws", "warmup"):
            arrays = {key: np.asarray(value) for key, value in getattr(self, name).items()}
            object.__setattr__(self, name, arrays)
        object.__setattr__(self, "traces", tuple(self.traces))
        object.__setattr__(self, "notes", tuple(self.notes))

    def flat_draws(self, most: int | None = None) -> dict[str, np.ndarray]:
        """The draws with chain and draw merged into one axis, evenly thinned to at most `most`."""
        shape = self.draws["k"].shape
        total = shape[0] * shape[1]
        count = total if most is None else min(most, total)
        chosen = np.unravel_index((2 * np.arange(count) + 1) * total // (2 * count), shape)
        return {name: values[chosen] for name, values in self.draws.items()}


def is_pinned(record: FitRecord) -> bool:
    """Whether the fit held its couplings to the table."""
    return kind_of(record.settings.get("couplings", "relaxed")).pinned


def once(summarise: Callable[[FitRecord], Summary]) -> Callable[[FitRecord], Summary]:
    """Keep a costly summary on its record, so that the report and the files share it."""
    key = f"_{summarise.__module__}.{summarise.__name__}"

    @wraps(summarise)
    def kept(record: FitRecord) -> Summary:
        if key not in vars(record):
            vars(record)[key] = summarise(record)
        return vars(record)[key]

    return kept
