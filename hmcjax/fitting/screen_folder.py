"""The folder of a screening: its record, a result for each defect, the ranking and its page."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmcjax.errors import InputError
from hmcjax.fitting import fingerprint, older_runs, ranking
from hmcjax.fitting.posterior import Posterior, load
from hmcjax.model.settings import Settings
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Trace
from hmcjax.store import runs
from hmcjax.store.atomic import atomic_write
from hmcjax.store.checkpoint import START_AGAIN

if TYPE_CHECKING:
    import pandas as pd

RANKING, PAGE, RECORD, DEFECTS = "ranking.csv", "index.html", "screen.json", "defects"
THUMBNAIL = "thumbnail.svg"
FORMAT_VERSION = 2  # adds the digest of the sites' tensors, and three settings
_DIGITS = 10


def defect_folder(traces: Sequence[Trace]) -> str:
    """Where a defect's result goes, under the screening's folder.

    Of the name only letters and digits are kept, so it cannot lead elsewhere. The digest of the
    data keeps folders apart, and finds each again in any order of the traces.
    """
    stem = re.sub(r"[^a-z0-9_]+", "-", Path(traces[0].name).stem.lower())[:60].strip("-")
    return f"{DEFECTS}/{stem or 'trace'}-{fingerprint.of_traces(traces)[:_DIGITS]}"


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


class ScreenFolder:
    """The files of a screening at `path`. The caller holds the lock."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._thumbnails: dict[str, str] = {}

    def _defect_folders(self) -> list[Path]:
        return sorted((self.path / DEFECTS).glob("*-" + "[0-9a-f]" * _DIGITS))

    def claim(
        self, sites: Sites, settings: Settings, seed: int, resume: bool, overwrite: bool
    ) -> None:
        """Refuse what would lose or mix results, and otherwise record this screening's input."""
        identity, file = fingerprint.identity((), sites, settings, seed), self.path / RECORD
        del identity["data"]  # traces may be added
        record = json.dumps({"format_version": FORMAT_VERSION, **identity}, indent=2).encode()
        if resume and file.exists():
            if self._check_record(identity, sites).get("tensors") != identity["tensors"]:
                _write(file, record)
        elif not overwrite and ((self.path / RANKING).exists() or any(self.path.glob("defects/*"))):
            raise InputError(
                f"{self.path} already holds another screening. Continue it with --resume "
                f"(resume=True in Python), or {START_AGAIN}."
            )
        else:
            runs.require_free(self.path, overwrite)
            # The old results go only once the new record is known to fit on the disk.
            with atomic_write(file) as new:
                new.write(record)
                new.flush()
                self._clear()

    def _check_record(self, identity: dict[str, Any], sites: Sites) -> dict[str, Any]:
        file = self.path / RECORD
        try:
            saved = json.loads(file.read_bytes())
            is_newer = saved["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{file} is damaged. Restore it from a copy, or {START_AGAIN}."
            ) from None
        if is_newer:
            raise InputError(
                f"{file} has format version {saved['format_version']}, but this hmcjax reads up to "
                f"{FORMAT_VERSION}. Upgrade hmcjax to resume it."
            )
        if saved["format_version"] == 1 and older_runs.lattice_was_revised(sites):
            results = [f for f in self._defect_folders() if (f / runs.POSTERIOR).is_file()]
            if not results or older_runs.is_earlier_lattice(load(results[0]).sites, sites):
                saved["sites"] = identity["sites"]
        if found := fingerprint.differences(saved, identity):
            raise InputError(
                f"Cannot resume {self.path}: it holds a screening with {', '.join(found)}. Give "
                f"the same input, or {START_AGAIN}."
            )
        return saved

    def _clear(self) -> None:
        """Remove the files that a screening wrote, and no others."""
        for folder in self._defect_folders():
            for name in (runs.SUMMARY, runs.POSTERIOR, runs.SPINS, runs.REPORT, THUMBNAIL):
                (folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
        for name in (RANKING, PAGE):
            (self.path / name).unlink(missing_ok=True)

    def saved_rows(
        self, folders: Iterable[str], edges: Sequence[float], report: bool
    ) -> dict[str, Any]:
        """The ranking's row of each of these results that is whole. The others are fitted again."""
        rows = {}
        for name in folders:
            folder = self.path / name
            with suppress(OSError, ValueError, KeyError, TypeError):
                if (folder / runs.POSTERIOR).is_file() and (folder / runs.SPINS).is_file():
                    summary = json.loads((folder / runs.SUMMARY).read_bytes())
                    if summary["format_version"] == 1:
                        summary["notes"].append(older_runs.FITTED_EARLIER)
                    rows[name] = ranking.fitted_row(summary, edges) | {"folder": name}
        return {name: row for name, row in rows.items() if self._illustrate(name, report)}

    def _illustrate(self, name: str, report: bool) -> bool:
        """Give a saved result the thumbnail and report that it lacks. False if it is damaged."""
        from hmcjax.report.page import as_page

        folder = self.path / name
        needs_report = report and not (folder / runs.REPORT).exists()
        with suppress(OSError, UnicodeError):
            self._thumbnails[name] = (folder / THUMBNAIL).read_text("utf-8")
            if not needs_report:
                return True
        try:
            result = load(folder)
        except InputError:
            return False
        self._draw_thumbnail(result, name)
        if needs_report:
            _write(folder / runs.REPORT, as_page(result).encode(errors="backslashreplace"))
        return True

    def _draw_thumbnail(self, result: Posterior, folder: str) -> None:
        from hmcjax.report.screen_page import thumbnail

        self._thumbnails[folder] = thumbnail(result)
        _write(self.path / folder / THUMBNAIL, self._thumbnails[folder].encode())

    def save(self, result: Posterior, folder: str, report: bool) -> None:
        """Write one defect's result and its thumbnail."""
        result.save(self.path / folder, overwrite=True, report=report)
        self._draw_thumbnail(result, folder)

    def write_ranking(self, table: "pd.DataFrame") -> None:
        """Write the table and its page. A defect with no report is linked to its spins.csv."""
        from hmcjax.report.screen_page import screen_page

        _write(self.path / RANKING, ranking.as_csv(table))
        # The page finds a defect's picture and link by its name, which must so be its own.
        repeat = table.groupby("defect").cumcount() + 1
        names = [
            n if i == 1 else f"{n} ({i})" for n, i in zip(table["defect"], repeat, strict=True)
        ]
        pictures, links = {}, {}
        for name, folder in zip(names, table["folder"], strict=True):
            if folder:
                has_report = (self.path / folder / runs.REPORT).exists()
                links[name] = f"{folder}/{runs.REPORT if has_report else runs.SPINS}"
                pictures[name] = self._thumbnails[folder]
        page = screen_page(table.assign(defect=names), pictures, links)
        _write(self.path / PAGE, page.encode(errors="backslashreplace"))
