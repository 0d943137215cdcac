"""What the parts of the accuracy benchmark share."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import hmcjax
from benchmarks import harness
from benchmarks.commands import Commands
from hmcjax.analysis.matching import held, triples, window

ZETAS = (0.0, 0.25, 0.5, 0.75, 1.0)
QUICK_SETTINGS = {"effort": 0.01, "capacity": 8, "draws": 8}
QUICK_POINTS = 64

Row = tuple[
    str, Any, str, str
]  # a figure, its value, its target or a remark, and whether it is met


@dataclass(frozen=True)
class Part:
    name: str
    arguments: argparse.Namespace
    store: harness.Store
    commands: Commands

    @property
    def quick(self) -> bool:
        return self.arguments.quick

    def result(self, key: str, compute: Callable[..., Any], *inputs: Any) -> Any:
        key = f"{self.name}/{key}"
        print("Reusing" if key in self.store.results else "Fitting", key, file=sys.stderr)
        return self.store.get(key, lambda: compute(*inputs))

    def numbers(self, usual: int) -> range:
        """Those of the baths or seeds to run."""
        return range(self.arguments.baths or (1 if self.quick else usual))

    def cases(self, every: Sequence[Any], quick: int = 1) -> Sequence[Any]:
        return every[:quick] if self.quick else every

    def folder(self, label: str) -> Path:
        return harness.result_path(self.arguments, "accuracy") / f"{self.name}-{label}"

    def fit(
        self, trace: hmcjax.Trace, sites: hmcjax.Sites | None, **settings: Any
    ) -> hmcjax.Posterior:
        if self.quick:
            trace, settings = trace[:QUICK_POINTS], settings | QUICK_SETTINGS
        with warnings.catch_warnings(action="ignore", category=hmcjax.FitWarning):
            return hmcjax.recover(trace, sites, **settings)


def at_least(name: str, value: float, target: float) -> Row:
    return name, value, f"≥ {target:g}", "yes" if value >= target else "NO"


def at_most(name: str, value: float, target: float) -> Row:
    return name, value, f"≤ {target:g}", "yes" if value <= target else "NO"


def holds(name: str, true: bool) -> Row:
    return name, bool(true), "True", "yes" if true else "NO"


def figure(name: str, value: Any, beside: str = "") -> Row:
    """A figure that has no pass mark."""
    return name, value, beside, ""


def warning_rows(label: str, posterior: hmcjax.Posterior) -> list[Row]:
    return [figure(f"{label}: warning", "", f"{text[:100]}…") for text in posterior.warnings]


def print_figures(rows: Iterable[Row]) -> None:
    # A fourth digit shows on which side of a target such as 0.034 a figure falls.
    cells = [
        (n, f"{v:.4g}" if isinstance(v, float) and v == v else v, *rest) for n, v, *rest in rows
    ]
    harness.print_table(("figure", "measured", "target", "met"), cells)


def mean(values: Any) -> float:
    return float(np.mean(values)) if np.size(values) else np.nan


def reported_spins(
    posterior: hmcjax.Posterior, bath: hmcjax.Bath, tolerance_khz: Any
) -> dict[str, np.ndarray]:
    """The probability of each row of `spins()`, and whether it is a true spin of that isotope.

    A true spin vouches for one row at most.
    """
    rows = posterior.spins()
    gammas = {kind.name: kind.gamma_khz_per_gauss for kind in posterior.sites.isotopes}
    gamma = [gammas[name] for name in rows["isotope"]]
    spins = np.column_stack([rows["a_par_khz"], rows["a_perp_khz"], gamma])
    true = held(spins, triples(bath)[None], window(tolerance_khz))[0]
    return {"reported": rows["probability"].to_numpy(), "true": true}


def pooled(results: Sequence[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([result[name] for result in results]) for name in results[0]}


def print_wasserstein_verdict(label: str, sweep: dict[float, tuple[float, float]]) -> None:
    """`sweep` holds the spins found and the RMS error at each ζ."""
    found, error = sweep[0.0]
    better = [
        f"{zeta:g}"
        for zeta, (own_found, own_error) in sweep.items()
        if own_found >= found
        and own_error <= error
        and (own_found > found or own_error < 0.95 * error)
    ]
    verdict = f"helps at ζ = {', '.join(better)}" if better else "does not help"
    print(
        f"\n{label}: the Wasserstein term {verdict}, on one seed. To help is to find more spins "
        "than ζ = 0 or to cut the RMS by 5%, and be no worse in the other."
    )
