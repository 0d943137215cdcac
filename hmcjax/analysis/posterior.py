"""The result of a fit. The work is in the modules beside this one, which load when first used."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.mcmc.statistics import RunStatistics
from hmcjax.spins.trace import Trace

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from hmcjax.analysis.prediction import Fit
    from hmcjax.analysis.spin_table import SpinTable
    from hmcjax.analysis.verdict import Concern
    from hmcjax.spins.sites import Isotope, Sites

SLOT_VARIABLES = ("a_par_khz", "a_perp_khz", "site", "isotope")
NUISANCE_VARIABLES = (
    "offset",
    "amplitude",
    "decay_us",
    "stretch",
    "bath_strength",
    "noise",
    "dof",
    "field_shift",
    "delay_us",
)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The cold draws of a fit after warm-up, with the data and settings that gave them.

    Each array in `draws` starts with the axes (chain, draw). Couplings have a third axis over
    slots, whose order means nothing, with NaN in empty ones. Nuisance parameters have one over
    traces. `spins()` is the summary to start from, and `warnings` says whether to trust it.
    """

    draws: dict[str, np.ndarray]
    traces: tuple[Trace, ...]
    sites: "Sites"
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

    def spins(self, min_probability: float = 0.05) -> "pd.DataFrame":
        """One row for each spin: the probability that it is there, and its couplings if it is.

        Intervals hold 95%, and the most probable spin comes first. Weak spins that wander over
        the prior count in k but get no row. docs/results.md explains the columns.
        """
        if not 0 <= min_probability <= 1:
            raise InputError(f"min_probability is {min_probability}, but must be from 0 to 1.")
        rows = self._spin_table.rows
        return rows[rows["probability"] >= min_probability].copy()

    def k_probabilities(self) -> "pd.Series":
        """The probability of each number of spins k, known spins included."""
        import pandas as pd

        counts = np.bincount(self.draws["k"].ravel().astype(int))
        return pd.Series(counts / counts.sum(), name="probability").rename_axis("k")

    def predict(
        self,
        tau_us: ArrayLike,
        *,
        pulses: ArrayLike | None = None,
        field_gauss: ArrayLike | None = None,
        transition: ArrayLike | None = None,
        trace: int = 0,
    ) -> np.ndarray:
        """The posterior mean signal at any τ, on the scale of `trace` and with its settings."""
        from hmcjax.analysis.prediction import experiment_like, summarise

        experiment = experiment_like(self, trace, tau_us, pulses, field_gauss, transition)
        return summarise(self, experiment, trace).mean.reshape(np.shape(tau_us))

    def band(
        self,
        tau_us: ArrayLike,
        *,
        level: float = 0.95,
        pulses: ArrayLike | None = None,
        field_gauss: ArrayLike | None = None,
        transition: ArrayLike | None = None,
        trace: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper edge of the central interval of the noiseless signal."""
        from hmcjax.analysis.prediction import experiment_like, summarise

        if not 0 < level < 1:
            raise InputError(f"level is {level}, but must be between 0 and 1, such as 0.95.")
        experiment = experiment_like(self, trace, tau_us, pulses, field_gauss, transition)
        fit = summarise(self, experiment, trace, level)
        return fit.low.reshape(np.shape(tau_us)), fit.high.reshape(np.shape(tau_us))

    def residual_rms(self) -> np.ndarray:
        """For each trace, the RMS difference between the data and the posterior mean signal."""
        pairs = zip(self.traces, self._fits, strict=True)
        return np.array([np.sqrt(np.mean((t.signal - fit.mean) ** 2)) for t, fit in pairs])

    def diagnostics(self) -> "pd.DataFrame":
        """R-hat and effective sample size of quantities that do not depend on slot order.

        The round trips of each ensemble are in the table's `attrs["round_trips"]`.
        """
        return self._diagnostics.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to read before trusting the result, each with its remedy."""
        return tuple(concern.text for concern in self._concerns)

    def detectability(
        self,
        a_par_khz: ArrayLike | None = None,
        a_perp_khz: ArrayLike | None = None,
        *,
        isotope: "Isotope | str | None" = None,
    ) -> "xr.DataArray":
        """The Δχ² that one more spin would have left in the data, on a grid of couplings.

        From about 25 it would have been noticed, so there "not found" means "not there".
        """
        from hmcjax.analysis.detectability import detectability

        return detectability(self, a_par_khz, a_perp_khz, isotope)

    def with_extra(self, name: str, table: "Mapping[str, Any] | pd.DataFrame") -> "Posterior":
        """A copy that carries a small table of columns, which is saved and shown in the report."""
        columns = {str(key): list(table[key]) for key in table}
        columns = {
            key: [cell.item() if isinstance(cell, np.generic) else cell for cell in column]
            for key, column in columns.items()
        }
        if len({len(column) for column in columns.values()}) > 1:
            lengths = {key: len(column) for key, column in columns.items()}
            raise InputError(f"The columns of {name!r} must be equally long, but are {lengths}.")
        copy = replace(self, extras={**self.extras, str(name): columns})
        # No summary depends on the extras, so those already computed carry over.
        vars(copy).update({k: v for k, v in vars(self).items() if k.startswith("_")})
        return copy

    def save(
        self, folder: str | os.PathLike[str], overwrite: bool = False, *, report: bool = True
    ) -> Path:
        """Write posterior.nc, spins.csv, summary.json and report.html into `folder`.

        A folder that holds another run is refused unless `overwrite` is set.
        """
        from hmcjax.io.runs import save

        return save(self, folder, overwrite, report)

    def __repr__(self) -> str:
        from hmcjax.analysis.wording import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from hmcjax.analysis.report import as_fragment

        return as_fragment(self)

    @cached_property
    def _spin_table(self) -> "SpinTable":
        from hmcjax.analysis.spin_table import tabulate

        return tabulate(self)

    @cached_property
    def _fits(self) -> "tuple[Fit, ...]":
        from hmcjax.analysis.prediction import summarise

        return tuple(summarise(self, trace, index) for index, trace in enumerate(self.traces))

    @cached_property
    def _diagnostics(self) -> "pd.DataFrame":
        from hmcjax.analysis.verdict import diagnose

        return diagnose(self)

    @cached_property
    def _concerns(self) -> "tuple[Concern, ...]":
        from hmcjax.analysis.verdict import concerns

        return concerns(self)
