"""Whether the sampler ran long enough, and its ensembles agree."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hmcjax.analysis.record import (
    LEAST_EFFECTIVE_DRAWS_OF_A_SPIN,
    SLOT_VARIABLES,
    FitRecord,
    is_pinned,
    once,
)
from hmcjax.analysis.spin_table import LIKELY, R_HAT_LIMIT, tabulate
from hmcjax.mcmc.engine import (
    constant_chains,
    disagreement_warning,
    early_stop_warning,
    effective_size,
    nan_warning,
    r_hat,
    warmup_warning,
)

FEWEST_EFFECTIVE_DRAWS = 100  # of the log-likelihood
_OTHER_R_HAT_LIMIT = 1.5  # among many parameters, one would pass a tight limit by chance
# Spins too weak to see trade slowly with the distant bath, and symmetry makes azimuths equal.
_MAY_DIFFER = ("k", "bath_strength", "azimuth_deg")
_FEWEST_DRAWS = 20
_MORE_EFFORT = "Sample for longer, with a larger effort (such as --effort 4)."


def trace_parameters(record: FitRecord) -> list[str]:
    """The names of the draws that have one value for each trace."""
    return [n for n, values in record.draws.items() if values.ndim == 3 and n not in SLOT_VARIABLES]


@once
def diagnose(record: FitRecord) -> pd.DataFrame:
    """The interval, R-hat and effective size of each quantity that ignores the order of slots."""
    draws = record.draws
    series = {name: draws[name] for name in ("k", "log_likelihood")}
    for name in sorted(trace_parameters(record), key=lambda name: name != "rms_residual"):
        for index in range(len(record.traces)):
            values = draws[name][..., index]
            if (values != values.flat[0]).any() and not np.isnan(values).all():  # else it is fixed
                series[name if len(record.traces) == 1 else f"{name}[{index}]"] = values
    rows = {
        name: (
            *np.quantile(values.astype(float), [0.5, 0.025, 0.975], method="nearest"),
            r_hat(values),
            effective_size(values),
            int(constant_chains(values).sum()),
        )
        for name, values in series.items()
    }
    columns = ["median", "low", "high", "r_hat", "ess", "constant_chains"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")
    table.attrs["round_trips"] = np.asarray(record.statistics.round_trips).tolist()
    return table


def reached_cap(record: FitRecord) -> bool:
    """Whether a run that would have stopped on converging went to its end."""
    settings = record.settings
    open_ended = settings.get("draws") is None and not is_pinned(record)
    # Runs saved by 0.1.0 had a set length, and lack the setting `splittings`.
    return open_ended and "splittings" in settings and record.statistics.stopped == "finished"


def slowest_spin(record: FitRecord) -> tuple[int, float] | None:
    """The number of the likely spin with the fewest effective draws, and those draws."""
    table = tabulate(record)
    sizes = pd.Series(table.effective_draws, table.rows.index)
    sizes = sizes[table.rows["probability"] >= LIKELY].dropna()
    return (int(sizes.idxmin()), float(sizes.min())) if len(sizes) else None


def _disagreements(record: FitRecord) -> list[str]:
    ratios, spins, signs = diagnose(record)["r_hat"], tabulate(record), []
    ratios = ratios[[name.partition("[")[0] not in _MAY_DIFFER for name in ratios.index]]
    high = ratios[
        ratios > np.where(ratios.index == "log_likelihood", R_HAT_LIMIT, _OTHER_R_HAT_LIMIT)
    ]
    if len(high):
        worst = "log_likelihood" if "log_likelihood" in high else high.idxmax()
        signs.append(f"R-hat of {worst} is {high[worst]:.2f}, where 1 is agreement")
    disputed = spins.rows[spins.disputed]
    if len(disputed):
        pairs = [f"({row.a_par_khz:.1f}, {row.a_perp_khz:.1f})" for row in disputed.itertuples()]
        listed = ", ".join(pairs[:3]) + (f" and {len(pairs) - 3} more" if len(pairs) > 3 else "")
        signs.append(f"one is sure of a spin that another lacks, at (A∥, A⊥) = {listed} kHz")
    return signs


def _mixing(record: FitRecord) -> Iterator[str]:
    chains, likelihood = len(record.draws["k"]), diagnose(record).loc["log_likelihood"]
    stuck = int(likelihood["constant_chains"])
    # On a table, or with no spin, one configuration can rightly hold all the probability.
    may_rest = is_pinned(record) or not record.draws["k"].any()
    if stuck and not may_rest:
        yield (
            f"{stuck} of {chains} ensembles never moved, so the intervals are too narrow. Check "
            "that the stated noise is not far too small, or leave it to be inferred."
        )
    opening = "The fit reached its cap before it converged" if reached_cap(record) else None
    slowest = slowest_spin(record)
    if signs := _disagreements(record):
        yield f"{opening}. " * bool(opening) + disagreement_warning(chains, signs, _MORE_EFFORT)
    elif likelihood["ess"] < FEWEST_EFFECTIVE_DRAWS and not stuck:
        yield (
            f"{opening or 'The fit has not converged'}: its draws are worth "
            f"{int(likelihood['ess'])} independent ones, and {FEWEST_EFFECTIVE_DRAWS} are needed. "
            f"Probabilities and intervals are rough. {_MORE_EFFORT}"
        )
    elif opening and slowest and slowest[1] < LEAST_EFFECTIVE_DRAWS_OF_A_SPIN:
        yield (
            f"{opening}: the draws of spin {slowest[0]} are worth {int(slowest[1])} independent "
            f"ones, so its probability and intervals are rough. {_MORE_EFFORT}"
        )


@once
def sampling_warnings(record: FitRecord) -> tuple[str, ...]:
    """The reasons not to take the draws for the posterior, each with its remedy."""
    run, length = record.statistics, record.draws["k"].shape[1]
    finish = "Allow it more time." if run.stopped == "time budget" else "Finish it with --resume."
    early = warmup_warning(run, finish) or early_stop_warning(run, length, finish)
    found = [early] if early else []
    if length >= _FEWEST_DRAWS:
        found += _mixing(record)
    elif not early:
        found.append(f"Each ensemble has only {length} draws, too few to judge by. {_MORE_EFFORT}")
    return tuple(found)


def nan_warnings(record: FitRecord) -> Iterator[str]:
    """The warning for a likelihood that was not a number, if it ever was."""
    rejected = record.statistics.nan_count
    broken = np.count_nonzero(~np.isfinite(record.draws["log_likelihood"]))
    if rejected or broken:
        yield nan_warning(
            f"{broken:,} draws" if broken else f"{rejected:,} rejected proposals",
            "Check the scale of the signal and its error bars, and any fixed values.",
        )
