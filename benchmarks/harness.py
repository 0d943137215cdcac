"""What the benchmark scripts share: options, results that resume, input data and tables."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

import hmcjax
from hmcjax.store.atomic import atomic_write

CHECKOUT = Path(__file__).resolve().parent.parent
_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "numba", "eryn")


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every script has."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument(
        "--quick", action="store_true", help="a tiny run that checks the script and means nothing"
    )
    options.add_argument(
        "--out",
        type=Path,
        default=CHECKOUT / "benchmarks" / "results",
        metavar="DIR",
        help="where results go and are resumed from (default: benchmarks/results)",
    )
    return options


def names_from(choices: Iterable[str]) -> Callable[[str], list[str]]:
    """An argument type for a list such as `a,b`, out of `choices`."""
    known = list(choices)

    def names(text: str) -> list[str]:
        unknown = [name for name in text.split(",") if name not in known]
        if unknown:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
        return text.split(",")

    return names


def parse_with_parts(
    options: argparse.ArgumentParser,
    argv: Sequence[str] | None,
    known: Iterable[str],
    usual: Sequence[str],
) -> argparse.Namespace:
    """Parse `argv`, in which the `parts` to run are named bare or after --only."""
    names = names_from(known)
    options.add_argument("parts", nargs="*", type=names, metavar="PART", help="the parts to run")
    options.add_argument("--only", type=names, default=[], metavar="PART,...", help="the same")
    arguments = options.parse_args(argv)
    arguments.parts = sum(arguments.parts, arguments.only) or list(usual)
    return arguments


def result_path(arguments: argparse.Namespace, file_name: str) -> Path:
    """Where a result belongs. Quick runs have their own folder, so the two kinds never mix."""
    return arguments.out / ("quick" if arguments.quick else "") / file_name


def _as_json(value: Any) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False, default=lambda array: array.tolist())


def write_json(path: Path, value: Any) -> None:
    with atomic_write(path) as file:
        file.write(_as_json(value).encode() + b"\n")


class Store:
    """Results kept in a JSON file as they come, so that an interrupted script resumes.

    Open it as `Store(result_path(arguments, "name.json"))`. A key must name every option that
    changes its result. After a change to the code, delete the file.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.results: dict[str, Any] = {}
        if self.path.exists():
            self.results = json.loads(self.path.read_text(encoding="utf-8"))

    def get(self, key: str, compute: Callable[[], Any]) -> Any:
        """The result under `key`, computed if it is new. Arrays and tuples come back as lists."""
        if key not in self.results:
            value = json.loads(_as_json(compute()))
            self.results[key] = value
            write_json(self.path, self.results)
        return self.results[key]

    def forget(self, prefix: str) -> None:
        """Drop the results whose keys start with `prefix`."""
        self.results = {k: v for k, v in self.results.items() if not k.startswith(prefix)}
        write_json(self.path, self.results)


def cores() -> int:
    """The CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def environment() -> dict[str, Any]:
    """The hardware and versions behind a result. It names no host, user or path."""
    versions = {"python": platform.python_version(), "hmcjax": hmcjax.__version__}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "cores": cores(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        "devices": [device.device_kind for device in hmcjax.devices()],
        "versions": versions,
    }


def data_file(name: str) -> Path | None:
    """A published file in the folder that HMCJAX_DATA names, or None where it is missing."""
    folder = os.environ.get("HMCJAX_DATA")
    path = Path(folder, name) if folder else None
    return path.absolute() if path is not None and path.is_file() else None


class MissingData(Exception):
    """Holds the name of a published file that is not at hand."""

    def __str__(self) -> str:
        return f"HMCJAX_DATA does not name a folder that holds {self.args[0]}."


def published(name: str) -> Path:
    if (path := data_file(name)) is None:
        raise MissingData(name)
    return path


def table_sites() -> hmcjax.Sites:
    """The paper's DFT table where HMCJAX_DATA has it, and otherwise the generated lattice."""
    path = data_file("nv-2.txt")
    sites = hmcjax.diamond() if path is None else hmcjax.read_sites(path)
    origin = (
        "the generated lattice, as HMCJAX_DATA holds no nv-2.txt" if path is None else path.name
    )
    print(f"Sites: {len(sites):,} from {origin}.", file=sys.stderr)
    return sites


def cell(value: Any) -> str:
    if value is None or value != value:
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns that are also a Markdown table. Floats get three digits."""
    cells = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
