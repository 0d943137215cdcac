"""The user's handle on a fit. The layers below do the work, and load when first used."""

from __future__ import annotations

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
    """The result of a fit: its draws after warm-up, with the data and settings that gave them.

    `spins()` is the summary to start from, and `warnings` says whether to trust it. Make one with
    `recover`, or open a saved one with `load`.

    Attributes:
        draws: Arrays by name, each starting with the axes (chain, draw). `k` is the number of
            spins. What belongs to a spin, such as `a_par_khz`, has a third axis over slots, whose
            order means nothing, with NaN in empty ones. All else has one over the traces.
        traces: The data that were fitted.
        sites: The candidate sites.
        settings: Those of `recover`, as plain values.
        statistics: How the sampling went. Its `stopped` says why it ended.
        warmup: The log-likelihood and the RMS residual during warm-up.
        seed: That of the fit.
        notes: Remarks that are shown with the result.
        extras: The tables that `with_extra` added.
    """

    def spins(self, min_probability: float = 0.05) -> pd.DataFrame:
        """One row for each spin: the probability that it is there, and its couplings if it is.

        Weak spins that wander over the prior count in k but get no row.

        Args:
            min_probability: Less probable spins are left out.

        Returns:
            The spins, the most probable first. `a_par_khz`, `a_perp_khz` and `splitting_hz` each
            come with the `low` and `high` end of a 95% interval. `sites` lists where it may sit.
        """
        if not 0 <= min_probability <= 1:
            raise InputError(f"min_probability is {min_probability}, but must be from 0 to 1.")
        from hmcjax.analysis.spin_table import spin_rows

        return spin_rows(self, min_probability)

    def neighbours(self) -> pd.DataFrame:
        """The pairs of spins that share a splitting, and so are probably next to each other.

        Returns:
            A row for each pair, and none if the fit has no splittings. `spin` and `partner` are
            numbers from `spins()`, and `splitting_hz` is what they share. With a DFT table,
            `site_pairs` and `positions_ang` list the pairs of sites that suit them.
        """
        from hmcjax.analysis.neighbours import neighbours

        return neighbours(self).copy()

    def aliases(self) -> pd.DataFrame:
        """The couplings that fit equally well, for each spin that the steps in τ cannot resolve.

        Returns:
            A row for each alias, and none if no spin is aliased. Those of one nucleus share a
            `group`. Each has its `probability`, `a_par_khz` and `a_perp_khz`. `tau_us` lists a few
            τ, in µs, whose measurement would tell them apart.
        """
        from hmcjax.analysis.aliases import aliases

        return aliases(self).copy()

    def k_probabilities(self) -> pd.Series:
        """The probability of each number of spins k, known spins included, indexed by k."""
        from hmcjax.analysis.spin_table import k_probabilities

        return k_probabilities(self)

    def predict(
        self,
        tau_us: ArrayLike,
        *,
        pulses: ArrayLike | None = None,
        field_gauss: ArrayLike | None = None,
        transition: ArrayLike | None = None,
        levels: ArrayLike | None = None,
        tilt_deg: ArrayLike | None = None,
        trace: int = 0,
    ) -> np.ndarray:
        """The posterior mean signal at any τ.

        Each setting is one value or one for each τ, and by default that of the fitted trace.

        Args:
            tau_us: Half the spacing between π pulses, in µs.
            pulses: The number of π pulses.
            field_gauss: The size of the field.
            transition: The m_s that pairs with 0: -1 or +1.
            levels: In place of `transition`, the m_s of any two electron levels.
            tilt_deg: The field's angle to the defect's axis, at the fitted trace's azimuth.
            trace: The fitted trace whose readout and decay apply, counted from 0.

        Returns:
            The signal on that trace's scale, in the shape of `tau_us`.
        """
        from hmcjax.analysis.prediction import experiment_like, summarise

        settings = pulses, field_gauss, transition, levels, tilt_deg
        experiment = experiment_like(self, trace, tau_us, *settings)
        return summarise(self, experiment, trace).mean.reshape(np.shape(tau_us))

    def band(
        self,
        tau_us: ArrayLike,
        *,
        level: float = 0.95,
        pulses: ArrayLike | None = None,
        field_gauss: ArrayLike | None = None,
        transition: ArrayLike | None = None,
        levels: ArrayLike | None = None,
        tilt_deg: ArrayLike | None = None,
        trace: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval of the noiseless signal at any τ.

        Args:
            tau_us: Half the spacing between π pulses, in µs.
            level: The probability that the interval holds.
            pulses: The number of π pulses. This and the rest are as in `predict`.
            field_gauss: The size of the field.
            transition: The m_s that pairs with 0: -1 or +1.
            levels: In place of `transition`, the m_s of any two electron levels.
            tilt_deg: The field's angle to the defect's axis.
            trace: The fitted trace whose readout and decay apply, counted from 0.

        Returns:
            The lower and the upper edge, each in the shape of `tau_us`.
        """
        from hmcjax.analysis.prediction import experiment_like, summarise

        if not 0 < level < 1:
            raise InputError(f"level is {level}, but must be between 0 and 1, such as 0.95.")
        settings = pulses, field_gauss, transition, levels, tilt_deg
        fit = summarise(self, experiment_like(self, trace, tau_us, *settings), trace, level)
        return fit.low.reshape(np.shape(tau_us)), fit.high.reshape(np.shape(tau_us))

    def residual_rms(self) -> np.ndarray:
        """For each trace, the RMS difference between the data and the posterior mean signal."""
        from hmcjax.analysis.prediction import residual_rms

        return residual_rms(self)

    def diagnostics(self) -> pd.DataFrame:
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
        isotope: Isotope | str | None = None,
    ) -> xr.DataArray:
        """The Δχ² that one more spin would have left in the data, on a grid of couplings.

        From about 25 it would have been noticed, so there "not found" means "not there".

        Args:
            a_par_khz: The grid's A∥. By default a range that suits the sites.
            a_perp_khz: The grid's A⊥, likewise.
            isotope: That of the spin. By default the sites' first.

        Returns:
            Δχ², labelled by the two couplings.
        """
        from hmcjax.analysis.detectability import detectability

        return detectability(self, a_par_khz, a_perp_khz, isotope)

    def with_extra(self, name: str, table: Mapping[str, Any] | pd.DataFrame) -> Posterior:
        """A copy that carries a small table of columns, which is saved and shown in the report.

        Args:
            name: The table's title. An earlier table of that name is replaced.
            table: A data frame, or equally long columns by name.

        Returns:
            The copy. This posterior stays as it is.
        """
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
        """Write posterior.nc, spins.csv, summary.json and report.html into a folder.

        Args:
            folder: It is made if need be.
            overwrite: Replace another run in that folder, which is otherwise refused.
            report: Write report.html too, as by default.

        Returns:
            The folder's path.
        """
        return runs.save(self, folder, overwrite, report)

    def __repr__(self) -> str:
        from hmcjax.report.wording import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from hmcjax.report.page import as_fragment

        return as_fragment(self)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a run that this or an earlier version of hmcjax saved.

    Args:
        path: The run's folder, or its posterior.nc.

    Returns:
        The posterior, with its traces, sites and settings.

    Raises:
        InputError: If the file is missing, damaged, or from a later version.
    """
    return Posterior(**vars(runs.load(path)))
