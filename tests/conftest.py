import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("HMCJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HMCJAX_DATA does not name the folder of published data")
    return Path(folder)
