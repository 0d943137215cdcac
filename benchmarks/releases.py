"""The two versions that are compared: this checkout, and release 0.1.0 installed apart."""

import os
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import hmcjax
from benchmarks.harness import CHECKOUT

BASELINE_VERSION, BASELINE_COMMIT = "0.1.0", "51cd670"


class Release(NamedTuple):
    """`source` is the folder to import hmcjax from, if it is not the environment's own."""

    name: str
    python: Path
    source: Path | None = None

    def environment(self, cache: bool = False) -> dict[str, str]:
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        if self.source:
            variables["PYTHONPATH"] = str(self.source)
        if not cache:
            variables |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "HMCJAX_NO_CACHE": "1"}
        return variables


CURRENT = Release("current", Path(sys.executable), Path(hmcjax.__file__).parent.parent)


def _version(release: Release) -> str | None:
    if not release.python.exists():
        return None
    program = "from importlib.metadata import version; print(version('hmcjax'))"
    command = [release.python, "-P", "-c", program]
    done = subprocess.run(command, env=release.environment(), capture_output=True, text=True)
    return None if done.returncode else done.stdout.strip()


def _install(release: Release, folder: Path) -> None:
    """With this environment's JAX and NumPy, so that only hmcjax differs."""
    print(f"Installing hmcjax {BASELINE_VERSION} into {folder}", file=sys.stderr, flush=True)
    shared = {"jax", "jaxlib", "numpy", "libtpu", "jax-cuda12-plugin", "jax-cuda13-plugin"}
    installed = {d.name.replace("_", "-"): d.version for d in metadata.distributions() if d.name}
    pins = [
        f"{name}{'[with-cuda]' if 'cuda' in name else ''}=={installed[name]}"
        for name in sorted(shared & installed.keys())
    ]
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "hmcjax.tar.gz")
        export = ["git", "archive", "--prefix=hmcjax/", "--output", archive, BASELINE_COMMIT]
        try:
            subprocess.run(export, cwd=CHECKOUT, check=True)
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            pip = [release.python, "-m", "pip", "install", "--quiet", archive, *pins]
            subprocess.run(pip, env=release.environment(), check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SystemExit(
                f"Could not install {BASELINE_VERSION} from commit {BASELINE_COMMIT}: {error} Use "
                "a full clone, or give an environment that holds it with --baseline."
            ) from None


def baseline(folder: Path, *, install: bool) -> Release:
    """Release 0.1.0 in the virtual environment `folder`, which `install` makes if need be."""
    release = Release(BASELINE_VERSION, folder.absolute() / "bin" / "python")
    if install and _version(release) is None:
        _install(release, folder)
    if (version := _version(release)) != BASELINE_VERSION:
        raise SystemExit(
            f"{folder} must be a virtual environment with hmcjax {BASELINE_VERSION}, but holds "
            f"{version or 'no hmcjax'}. Leave --baseline out to have one installed."
        )
    return release
