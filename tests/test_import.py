"""`import hmcjax` leaves the user's process as it was."""

import json
import subprocess
import sys

import pytest

import hmcjax

PROBE = """
import json, os, sys
import jax

def state():
    return {**jax.config.values, **os.environ}

before = state()
import hmcjax
bare = sorted(sys.modules)
hmcjax.mcmc.Model, hmcjax.analysis.metrics.score, hmcjax.analysis.reference.compare
from hmcjax import *
after = state()
changed = [name for name in before if after[name] != before[name]]
changed += [name for name in os.environ if name not in before]
modules = sorted(sys.modules)
try:
    jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
    devices = len(jax.devices("cpu"))
except RuntimeError:
    devices = None
print(json.dumps({"changed": changed, "bare": bare, "modules": modules, "devices": devices}))
"""


@pytest.fixture(scope="module")
def imported():
    return json.loads(subprocess.check_output([sys.executable, "-c", PROBE]))


def test_no_setting_changes(imported):
    assert imported["changed"] == []


def test_names_load_on_first_use(imported):
    assert [name for name in imported["bare"] if name.startswith("hmcjax.")] == ["hmcjax.version"]
    assert set(hmcjax.__all__) <= set(dir(hmcjax)) and not hasattr(hmcjax, "recovr")


def test_no_backend_starts(imported):
    assert imported["devices"] == 3


@pytest.mark.parametrize("heavy", ["ott", "matplotlib", "optax", "pandas", "xarray"])
def test_heavy_libraries_wait_until_they_are_used(imported, heavy):
    assert "hmcjax" in imported["modules"] and heavy not in imported["modules"]
