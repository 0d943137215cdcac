"""The wording of warnings about a run. The caller adds the remedy, which names its own options."""

from collections.abc import Sequence

from hmcjax.mcmc.statistics import RunStatistics

_EARLY_ENDS = {
    "interrupted": "was interrupted",
    "running": "had not finished",
    "time budget": "ran out of time",
    "failed": "was stopped by an error in the model",
}


def warmup_warning(statistics: RunStatistics, remedy: str) -> str | None:
    """The warning for a run that never left warm-up, ending in `remedy`. None if it did."""
    if statistics.sweeps > statistics.warmup_sweeps:
        return None
    return (
        f"The run {_EARLY_ENDS.get(statistics.stopped, 'stopped')} within warm-up, so these draws "
        f"are not yet a posterior and the probabilities mean little. {remedy}"
    )


def early_stop_warning(statistics: RunStatistics, draws: int, remedy: str) -> str | None:
    """The warning for a run cut short at `draws` from each ensemble. None if it was not."""
    if ended := _EARLY_ENDS.get(statistics.stopped):
        return f"The run {ended}, with {draws:,} draws from each ensemble. {remedy}"
    return None


def nan_warning(found: str, remedy: str) -> str:
    """The warning for a likelihood of NaN. `found` says where, such as "3 rejected proposals"."""
    return (
        f"The likelihood was not a number for {found}, so part of the prior was not explored. "
        f"{remedy}"
    )


def disagreement_warning(chains: int, signs: Sequence[str], remedy: str) -> str:
    """The warning for `chains` ensembles that disagree. Each of `signs` is a clause of evidence."""
    who = "The ensembles disagree" if chains > 1 else "The two halves of the run disagree"
    return f"{who}: {'; '.join(signs)}. Probabilities and intervals are rough. {remedy}"
