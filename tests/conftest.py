import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

if not hasattr(jax, "enable_x64"):  # jax 0.7
    from jax.experimental import enable_x64

    jax.enable_x64 = enable_x64

jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Whole programs, which compile samplers of their own. The rest stay under ten minutes on 2 cores.
SLOW = (
    "tests/fitting/runs/test_kills.py",
    "tests/fitting/test_bag.py",
    "tests/fitting/test_followup_commands.py",
    "tests/fitting/test_noise_floor.py",
    "tests/mcmc/test_defaults.py",
    "tests/mcmc/test_examples.py",
    "tests/model/test_calibration.py",
    "tests/model/test_continuous.py::test_the_default_schedule_with_the_wasserstein",
    "tests/model/test_default_fit.py",
    "tests/planning/test_design.py::test_study",
    "tests/promises/test_names.py::test_the_programs",
    "tests/test_benchmarks.py",
    "tests/test_devices.py",
    "tests/test_docs.py::test_the_examples",
    "tests/test_docs.py::test_the_tutorial",
    "tests/test_peers.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker(pytest.mark.slow)


def pytest_configure(config):
    """One compilation cache for the session. Workers and subprocesses inherit the variable."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = tempfile.TemporaryDirectory(prefix="hmcjax-compiled-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        jax.config.update("jax_compilation_cache_dir", folder.name)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("HMCJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HMCJAX_DATA does not name the folder of published data")
    return Path(folder)
