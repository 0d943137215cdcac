"""Fit many defects with the same sites and settings, and rank them by their spins."""

from __future__ import annotations

import inspect
import json
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from hmcjax.analysis.metrics import BAND_EDGES_KHZ
from hmcjax.errors import InputError
from hmcjax.fitting import ranking
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.keywords import takes_settings
from hmcjax.fitting.memory import require_memory
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.fitting.recover import axis_notes, check_saving, warn
from hmcjax.fitting.screen_folder import ScreenFolder, defect_folder
from hmcjax.fitting.screen_input import Entry, list_sources, read_entries
from hmcjax.mcmc.engine import require_whole
from hmcjax.model.settings import Settings
from hmcjax.physics.lattices import diamond
from hmcjax.physics.sites import Sites
from hmcjax.readers.traces import read_trace
from hmcjax.store.writer import from_first_host, is_first_host, locked

if TYPE_CHECKING:
    import pandas as pd

_LEAST_SECONDS_APART = 2.0
_LARGEST_SHARE_OF_TIME = 0.02


@dataclass(eq=False)
class _Defect:
    row: dict[str, Any]
    problem: Problem | None = None
    folder: str = ""
    notes: list[str] = field(default_factory=list)

    def fail(self, error: Exception) -> None:
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        self.row.update(status=ranking.FAILED, error=text)
        warn([f"{self.row['defect']} is left out: {text}"])


def _pose(entry: Entry, sites: Sites, settings: Settings) -> _Defect:
    defect = _Defect({"defect": entry.name, "status": ranking.WAITING})
    try:
        if entry.error is not None:
            raise entry.error
        problem = Problem(entry.traces, sites, settings)
        require_memory(problem)
    except Exception as error:  # whatever is wrong with one trace, the others go on
        defect.fail(error)
    else:
        defect.problem, defect.folder = problem, defect_folder(entry.traces)
    return defect


def _batches(defects: Iterable[_Defect]) -> list[list[_Defect]]:
    """Defects that compile as one. None is padded to more than twice its length."""
    batches: dict[tuple[object, ...], list[_Defect]] = {}
    posed = [(defect.problem, defect) for defect in defects if defect.problem]
    points = 0
    for problem, defect in sorted(posed, key=lambda pair: -pair[0].padded_points):
        own, padded = problem.padded_points, replace(problem, points=points)
        if not points or 2 * own < points or problem.replicas != padded.replicas:
            points, padded = own, replace(problem, points=own)
        defect.problem = padded
        batches.setdefault((points, problem.replicas, problem.form), []).append(defect)
    return list(batches.values())


def _fit(defects: list[_Defect], seed: int) -> Iterator[tuple[_Defect, Posterior | InputError]]:
    """If a group is refused, its defects are tried alone to find the one at fault."""
    done, alone = 0, False
    while done < len(defects):
        part = defects[done : done + 1] if alone else defects[done:]
        problems = [defect.problem for defect in part if defect.problem]
        try:
            for posterior in fit_batches(
                problems, [seed] * len(part), notes=[defect.notes for defect in part]
            ):
                yield defects[done], posterior
                done += 1
        except InputError as error:
            if alone:
                yield defects[done], error
                done += 1
            alone = not alone
        else:
            alone = False


def _keep(
    defect: _Defect,
    result: Posterior | InputError,
    edges: Sequence[float],
    out: ScreenFolder | None,
    report: bool,
) -> None:
    from hmcjax.store.export import summary_json

    if isinstance(result, InputError):
        return defect.fail(result)
    try:
        row = ranking.fitted_row(json.loads(summary_json(result)), edges)
    except Exception as error:
        return defect.fail(error)
    if out:
        out.save(result, defect.folder, report)
        row["folder"] = defect.folder
    defect.row.update(row)


def screen_entries(
    entries: Sequence[Entry],
    sites: Sites,
    settings: Settings,
    *,
    seed: int,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    report: bool,
    progress: bool,
    bands_khz: Sequence[float],
) -> pd.DataFrame:
    """`screen`, for defects that have been read."""
    require_whole("seed", seed, 0)
    check_saving(out, resume, overwrite)
    if not isinstance(sites, Sites):
        raise InputError(f"sites is a {type(sites).__name__}. Read a table with read_sites(file).")
    edges = ranking.band_edges(bands_khz)
    defects = [_pose(entry, sites, settings) for entry in entries]
    # A trace that is given twice is fitted once.
    distinct = {defect.folder: defect for defect in defects[::-1] if defect.problem}
    writes = is_first_host() and bool(distinct)
    folder = ScreenFolder(Path(out).expanduser()) if out is not None and writes else None

    def table() -> pd.DataFrame:
        rows = [distinct.get(d.folder, d).row | {"defect": d.row["defect"]} for d in defects]
        return ranking.rank(rows, edges)

    def claim() -> bytes:
        if folder is None:
            return b"{}"
        stack.enter_context(locked(folder.path))
        folder.claim(sites, settings, seed, resume, overwrite)
        return json.dumps(folder.saved_rows(distinct, edges, report)).encode()

    with ExitStack() as stack:
        saved, due = json.loads(from_first_host(claim)), 0.0
        for name, row in saved.items():
            distinct[name].row.update(row)
        hidden = not progress or not is_first_host()
        bar = tqdm(total=len(distinct), initial=len(saved), unit="defect", disable=hidden or None)
        try:
            for batch in _batches(d for d in defects if distinct.get(d.folder) is d):
                waiting = [defect for defect in batch if defect.folder not in saved]
                for defect in waiting:
                    defect.notes = axis_notes(defect.problem)  # type: ignore[arg-type]
                    warn(defect.notes)
                for defect, result in _fit(waiting, seed):
                    _keep(defect, result, edges, folder, report)
                    bar.update()
                    if folder and (began := time.monotonic()) >= due:
                        folder.write_ranking(table())
                        pause = (time.monotonic() - began) / _LARGEST_SHARE_OF_TIME
                        due = began + max(_LEAST_SECONDS_APART, pause)
        except KeyboardInterrupt:
            left = sum(defect.row["status"] == ranking.WAITING for defect in distinct.values())
            rest = "" if out is None else " Finish it with --resume."
            warn([f"The screening was interrupted, with {left:,} defect(s) still to fit.{rest}"])
        finally:
            bar.close()
        ranked = table()
        if folder:
            folder.write_ranking(ranked)
        return ranked


@takes_settings
def screen(
    traces: object,
    sites: Sites | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    bands_khz: Sequence[float] = BAND_EDGES_KHZ,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = True,
    **options: object,
) -> pd.DataFrame:
    """Fit each of many defects on its own, in compiled batches, and rank them by their spins.

    A trace that cannot be used gets a `FitWarning`, and the others go on. Ctrl-C returns the table
    so far.

    Args:
        traces: A file or a table of many defects, a folder of files, or a list. An entry of a list
            is a `Trace`, several `Trace`s of one defect, or anything that `read_trace` takes.
        sites: The candidate sites of every defect. By default, `diamond()`.
        out: A folder for ranking.csv, its page index.html, and each defect's result as soon as it
            is done. By default nothing is saved.
        seed: That of every fit: 0 by default.
        bands_khz: The edges of the bands of √(A∥² + A⊥²), in kHz. Only spins within them count.
        resume: Keep the results in `out`, and fit only the defects that have none.
        overwrite: Replace the screening in `out`.
        report: Write each defect's report.html, as by default. `resume` adds missing ones.
        progress: Show a progress bar in a terminal or notebook, as by default.
        **options: The keywords of `read_trace`, such as `pulses`, `field_gauss` and `levels`.

    Returns:
        A row for each defect, indexed by rank: its name, its `status`, its number of `spins` with
        a probability of 0.5 or more, those in each band, its `rms_residual`, `warnings` and
        `notes`, the `error` if it failed, and the `folder` of its result under `out`.

    Raises:
        InputError: For bad settings, or a folder that must not or cannot be written.
    """
    for_reading = options.keys() & inspect.signature(read_trace).parameters.keys()
    reading = {name: options.pop(name) for name in for_reading}
    settings, sources = Settings.of(**options), list_sources(traces)
    return screen_entries(
        read_entries(sources, [reading] * len(sources)),
        diamond() if sites is None else sites,
        settings,
        seed=seed,
        out=out,
        resume=resume,
        overwrite=overwrite,
        report=report,
        progress=progress,
        bands_khz=bands_khz,
    )
