"""`import hmcjax` leaves the user's process as it was."""

import json
import subprocess
import sys

import pytest

PROBE = """
import json, os, sys
import jax

def state():
    return {**jax.config.values, **os.environ}

before = state()
import hmcjax, hmcjax.mcmc
after = state()
changed = [name for name in before if after[name] != before[name]]
changed += [name for name in os.environ if name not in before]
modules = sorted(sys.modules)
try:
    jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
    devices = len(jax.devices("cpu"))
except RuntimeError:
    devices = None
print(json.dumps({"changed": changed, "modules": modules, "devices": devices}))
"""


@pytest.fixture(scope="module")
def imported():
    return json.loads(subprocess.check_output([sys.executable, "-c", PROBE]))


def test_no_setting_changes(imported):
    assert imported["changed"] == []


def test_no_backend_starts(imported):
    assert imported["devices"] == 3


@pytest.mark.parametrize("heavy", ["ott", "matplotlib", "optax", "pandas", "xarray"])
def test_heavy_libraries_wait_until_they_are_used(imported, heavy):
    assert "hmcjax" in imported["modules"] and heavy not in imported["modules"]
