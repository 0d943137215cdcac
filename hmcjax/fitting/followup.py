"""What the follow-ups to a fit share: its settings, fitting again, and telling its spins apart."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hmcjax.errors import FitWarning, InputError
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import r_hat
from hmcjax.model.couplings import kind_of
from hmcjax.model.resolution import Resolution
from hmcjax.model.settings import Settings
from hmcjax.physics.sites import gammas_of
from hmcjax.physics.trace import Trace, join

if TYPE_CHECKING:
    import pandas as pd

_SAME_SITE_KHZ = 0.1


def settings_of(posterior: Posterior) -> Settings:
    """The settings that gave a posterior. Anything else is refused."""
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"posterior is a {type(posterior).__name__}. Give the result of recover, or "
            "load(folder) for a saved run."
        )
    return Settings.from_json(posterior.settings, posterior.sites.isotopes)


def trace_labels(traces: Sequence[Trace]) -> list[str]:
    """The traces' names, with their index where names repeat."""
    names = [trace.name for trace in traces]
    return [name if names.count(name) == 1 else f"{name}[{at}]" for at, name in enumerate(names)]


def refit(problems: Sequence[Problem], seed: int, progress: bool) -> Iterator[Posterior]:
    """Fits from scratch, so that they owe nothing to the data that they leave out."""
    from hmcjax.analysis.spin_table import R_HAT_LIMIT

    seeds = np.random.SeedSequence(seed).generate_state(len(problems)).tolist()
    unsettled = 0
    for posterior in fit_batches(problems, seeds, progress=progress):
        unsettled += r_hat(posterior.draws["log_likelihood"]) > R_HAT_LIMIT
        yield posterior
    if unsettled:
        warnings.warn(
            f"The ensembles disagree in {unsettled} of {len(problems)} refit(s), so the check "
            "tests the sampler as well as the data. Repeat it with a larger effort.",
            FitWarning,
            stacklevel=3,
        )


def resolution_khz(posterior: Posterior) -> np.ndarray:
    """The change of (A∥, A⊥) that reshapes a dip in these traces, for each isotope."""
    gammas = gammas_of(posterior.sites.isotopes)
    return np.asarray(Resolution.of(join(posterior.traces), gammas).cell_khz)


def match_rows(posterior: Posterior, rows: "pd.DataFrame", draws: Mapping[str, Any]) -> np.ndarray:
    """For flat `draws`, the slot that holds each of `rows` of `spins()`, or −1: (draw, row).

    A spin counts for one row at most. It must lie within the row's 95% interval, widened on each
    side by half its width, and by the traces' resolution or, on a table, by 0.1 kHz.
    """
    from scipy.optimize import linear_sum_assignment

    names = [kind.name for kind in posterior.sites.isotopes]
    isotope = np.array([names.index(name) for name in rows["isotope"]], int)
    low, high = (rows[[f"a_par_{e}_khz", f"a_perp_{e}_khz"]].to_numpy() for e in ("low", "high"))
    pinned = kind_of(posterior.settings["couplings"]).pinned
    reach = high - low + (_SAME_SITE_KHZ if pinned else resolution_khz(posterior)[isotope])
    probability = rows["probability"].to_numpy()[:, None]
    couplings = np.stack([draws["a_par_khz"], draws["a_perp_khz"]], axis=-1)
    slots = np.full((len(couplings), len(rows)), -1)
    for draw, spins in enumerate(couplings):
        distance = (np.abs(spins - (low + high)[:, None] / 2) / reach[:, None]).max(axis=-1)
        inside = (distance <= 1) & (draws["isotope"][draw] == isotope[:, None])
        worth = np.where(inside, probability * (2 - distance), 0.0)
        row, slot = linear_sum_assignment(worth, maximize=True)
        slots[draw, row] = np.where(inside[row, slot], slot, -1)
    return slots
