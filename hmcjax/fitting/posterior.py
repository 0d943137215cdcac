"""The user's handle on a fit. The layers below do the work, and load when first used."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.analysis.record import FitRecord
from hmcjax.errors import InputError
from hmcjax.store import runs

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from hmcjax.physics.sites import Isotope


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(FitRecord):
    """The cold draws of a fit after warm-up, with the data and settings that gave them.

    Each array in `draws` starts with the axes (chain, draw). Couplings have a third axis over
    slots, whose order means nothing, with NaN in empty ones. Nuisance parameters have one over
    traces. `spins()` is the summary to start from, and `warnings` says whether to trust it.
    """

    def spins(self, min_probability: float = 0.05) -> "pd.DataFrame":
        """One row for each spin: the probability that it is there, and its couplings if it is.

        Intervals hold 95%, and the most probable spin comes first. Weak spins that wander over
        the prior count in k but get no row. docs/results.md explains the columns.
        """
        if not 0 <= min_probability <= 1:
            raise InputError(f"min_probability is {min_probability}, but must be from 0 to 1.")
        from hmcjax.analysis.spin_table import spin_rows

        return spin_rows(self, min_probability)

    def k_probabilities(self) -> "pd.Series":
        """The probability of each number of spins k, known spins included."""
        from hmcjax.analysis.spin_table import k_probabilities

        return k_probabilities(self)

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
        from hmcjax.analysis.prediction import residual_rms

        return residual_rms(self)

    def diagnostics(self) -> "pd.DataFrame":
        """R-hat and effective sample size of quantities that do not depend on slot order.

        The round trips of each ensemble are in the table's `attrs["round_trips"]`.
        """
        from hmcjax.analysis.verdict import diagnose

        return diagnose(self).copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to read before trusting the result, each with its remedy."""
        from hmcjax.analysis.verdict import warning_texts

        return warning_texts(self)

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
        return runs.save(self, folder, overwrite, report)

    def __repr__(self) -> str:
        from hmcjax.report.wording import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from hmcjax.report.page import as_fragment

        return as_fragment(self)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a saved run, from its folder or its posterior.nc."""
    return Posterior(**vars(runs.load(path)))
