"""The spin model stands on the engine's public names alone."""

import ast
from pathlib import Path

import pytest

import hmcjax


def imported_from_the_engine(source):
    modules = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module == "hmcjax.mcmc":
            names = {alias.name for alias in node.names} - set(hmcjax.mcmc.__all__)
            modules |= {node.module, *(f"{node.module}.{name}" for name in names)}
        elif isinstance(node, ast.ImportFrom):
            modules.add(node.module)
    return {module for module in modules if module.startswith("hmcjax.mcmc")}


@pytest.mark.parametrize("layer", ["model", "fitting"])
def test_only_the_engines_public_modules_are_imported(layer):
    files = (Path(hmcjax.__file__).parent / layer).rglob("*.py")
    used = set().union(*(imported_from_the_engine(file.read_text("utf-8")) for file in files))
    assert used == {"hmcjax.mcmc", "hmcjax.mcmc.engine"}
