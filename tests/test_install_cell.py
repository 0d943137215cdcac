"""The notebooks' first cell installs hmcjax without touching the jax and NumPy that it finds."""

import importlib.util
import json
import subprocess
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest

NOTEBOOKS = sorted(Path(__file__).parent.parent.glob("notebooks/*.ipynb"))
COLAB = {"jax": "0.7.2", "jaxlib": "0.7.2", "jax_cuda12_plugin": "0.7.2", "numpy": "2.1.3"}


def run_cell(notebook, monkeypatch, installed, status=0):
    """The arguments that pip gets."""
    cells, calls = json.loads(notebook.read_text(encoding="utf-8"))["cells"], []
    cell = next("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    found = [SimpleNamespace(name=name, version=version) for name, version in installed.items()]

    def pip(line, **_):
        calls.append(line[line.index("install") + 1 :])
        return SimpleNamespace(returncode=status, stderr="ResolutionImpossible")

    with monkeypatch.context() as patch:
        patch.setenv("HMCJAX_LOCATION", "hmcjax.whl")
        patch.setattr(importlib.util, "find_spec", lambda name: None)
        patch.setattr(metadata, "distributions", lambda: found)
        patch.setattr(subprocess, "run", pip)
        exec(cell, {})
    (arguments,) = calls
    return {argument for argument in arguments if not argument.startswith("-")}


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_pins_what_it_finds_and_nothing_else(notebook, monkeypatch):
    pins = {f"{name}=={version}" for name, version in COLAB.items()}
    colab = COLAB | {"xarray": "2025.1.2", "jaxtyping": "0.2.0"}
    assert run_cell(notebook, monkeypatch, colab) == {"hmcjax.whl", *pins}
    assert run_cell(notebook, monkeypatch, {}) == {"hmcjax.whl"}


def test_a_failure_shows_pips_reason_and_the_remedy(monkeypatch):
    with pytest.raises(RuntimeError, match="(?s)ResolutionImpossible.*jax==0.5.3.*restart"):
        run_cell(NOTEBOOKS[0], monkeypatch, {"jax": "0.5.3"}, status=1)
