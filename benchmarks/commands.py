"""Whole commands from a cold start, saved so that every benchmark can use the same run.

A command is a new process with the compilation cache off. Its time covers starting Python, reading,
compiling, sampling, saving and the report.
"""

import json
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hmcjax
from benchmarks import scores
from benchmarks.baths import Case
from benchmarks.harness import published, write_json
from benchmarks.probe import AS_GPU
from benchmarks.releases import CURRENT, Release
from hmcjax.mcmc.diagnostics import effective_size, r_hat

NV401, NV403, XY4 = "nv401G-n32.csv", "nv403G-n256.csv", "nv332G-xy4-counts.csv"
MEASUREMENTS = {NV401: (32, 401.0), NV403: (256, 403.38), XY4: (4, 332.0)}  # pulses and gauss
QUICK_OPTIONS = ("--effort", 0.01, "--capacity", 8, "--draws", 8)

_PROBE = Path(__file__).with_name("probe.py")


def worst_spin_effective_draws(draws: dict[str, np.ndarray], table: pd.DataFrame) -> float:
    """The fewest effective draws of any confident spin's A∥ or A⊥.

    Slots have no fixed order, so each draw gives the spin nearest to the row, in units of the row's
    intervals.
    """
    sizes, names = [], ("a_par", "a_perp")
    couplings = np.stack([draws[f"{name}_khz"] for name in names], axis=-1)
    for _, row in scores.confident(table).iterrows():
        centre = [row[f"{name}_khz"] for name in names]
        width = [max(row[f"{name}_high_khz"] - row[f"{name}_low_khz"], 1e-3) for name in names]
        offset = np.nan_to_num((couplings - centre) / width, nan=1e9)
        slot = np.sum(offset**2, axis=-1).argmin(axis=-1)
        nearest = np.take_along_axis(offset, slot[..., None, None], axis=2)[:, :, 0]
        sizes += [effective_size(nearest[..., axis]) for axis in (0, 1)]
    return min(sizes, default=np.nan)


@dataclass(frozen=True)
class Timed:
    """A finished command. `programs` is what benchmarks/probe.py found of each compiled program."""

    folder: Path
    seconds: float
    peak_gb: float
    programs: list[dict[str, float]]

    def total(self, name: str) -> float:
        """The sum of "operations", "open_loops" or "seconds" over the programs."""
        return sum(program[name] for program in self.programs)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The spins, as the version that ran reported them."""
        return pd.read_csv(self.folder / "spins.csv")

    @cached_property
    def posterior(self) -> hmcjax.Posterior:
        return hmcjax.load(self.folder)

    @cached_property
    def mixing(self) -> dict[str, float]:
        """Of the log-likelihood over all ensembles. Sampling counts warm-up but not compilation."""
        draws, statistics = self.posterior.draws, self.posterior.statistics
        return {
            "effective": effective_size(draws["log_likelihood"]),
            "r_hat": r_hat(draws["log_likelihood"]),
            "worst_spin": worst_spin_effective_draws(draws, self.table),
            "sampling_seconds": statistics.seconds,
            "compile_seconds": statistics.compile_seconds,
        }

    def screened(self) -> list[Path]:
        """The folders of a screening's defects, in the order of their files' names."""
        return sorted((self.folder / "defects").iterdir())


@dataclass
class Commands:
    """Runs commands under `root`, once each. With `again`, this checkout's earlier runs are redone.

    Quick runs are tiny, and may use the compilation cache.
    """

    root: Path
    quick: bool = False
    again: bool = False
    _seen: set[Path] = field(default_factory=set)

    def run(self, release: Release, name: str, *words: Any) -> Timed:
        """`hmcjax WORDS`. The `name` must tell it from every other command."""
        folder = self.root.absolute() / release.name / name
        record, first = folder.with_name(f"{name}.json"), folder not in self._seen
        self._seen.add(folder)
        if not (record.exists() and folder.exists()) or (
            first and self.again and release == CURRENT
        ):
            print(f"Running {name} with {release.name}", file=sys.stderr, flush=True)
            record.unlink(missing_ok=True)
            write_json(record, self._time(release, folder, words))
        elif first:
            made = time.ctime(record.stat().st_mtime)
            print(f"Reusing {name} with {release.name}, from {made}", file=sys.stderr, flush=True)
        return Timed(folder, **json.loads(record.read_text(encoding="utf-8")))

    def _time(self, release: Release, folder: Path, words: tuple[Any, ...]) -> dict[str, Any]:
        shutil.rmtree(folder, ignore_errors=True)
        folder.parent.mkdir(parents=True, exist_ok=True)
        found = folder.with_name(f"{folder.name}.probe")
        tiny = QUICK_OPTIONS if self.quick and words[0] != "demo" else ()
        command = [release.python, "-P", _PROBE, found, *words, *tiny, "--out", folder, "--quiet"]
        began = time.perf_counter()
        done = subprocess.run(
            list(map(str, command)),
            env=release.environment(cache=self.quick),
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - began
        if done.returncode:
            raise RuntimeError(f"hmcjax {words[0]} ended with {done.returncode}:\n{done.stderr}")
        result = json.loads(found.read_text())
        found.unlink()
        return {"seconds": seconds - result.pop("counting_seconds"), **result}

    def measured(
        self, file: str, *options: Any, seed: int = 0, release: Release = CURRENT
    ) -> Timed:
        """The fit of a published trace, which is told only the pulses and the field."""
        pulses, gauss = MEASUREMENTS[file]
        words = "fit", published(file), "--pulses", pulses, "--field", gauss, "--seed", seed
        name = f"{Path(file).stem}-seed-{seed}" + "-as-gpu" * (AS_GPU in options)
        return self.run(release, name, *words, *options)

    def simulated(self, name: str, case: Case, *options: Any, release: Release = CURRENT) -> Timed:
        path = case.write(self.root / "traces" / f"{name}.csv")
        words = "fit", path, "--pulses", case.pulses, "--field", case.field_gauss
        return self.run(release, name, *words, *options)

    def screening(self, name: str, cases: list[Case], *options: Any) -> Timed:
        """`hmcjax screen` of traces that were measured alike."""
        folder = self.root / "traces" / name
        for number, case in enumerate(cases):
            case.write(folder / f"{number:06}.csv")
        words = "screen", folder, "--pulses", cases[0].pulses, "--field", cases[0].field_gauss
        timed = self.run(CURRENT, name, *words, *options)
        if (fitted := len(timed.screened())) != len(cases):
            raise RuntimeError(f"The screening fitted only {fitted} of {len(cases)} defects.")
        return timed
