import os

import pytest
from fitting.runs import tiny

from hmcjax.commands import cache
from hmcjax.mcmc.run import Run


@pytest.fixture(autouse=True)
def no_cache_in_this_process(monkeypatch):
    monkeypatch.setattr(cache, "set_up", lambda wanted: None)


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For commands in processes of their own, which share a new home and its cache."""
    home = tmp_path_factory.mktemp("home")
    dropped = ("JAX_COMPILATION_CACHE_DIR", "HMCJAX_NO_CACHE")
    kept = {name: value for name, value in os.environ.items() if name not in dropped}
    return kept | {"HOME": str(home), "XDG_CACHE_HOME": str(home), "JAX_NUM_CPU_DEVICES": "2"}


@pytest.fixture
def command(tmp_path):
    """The arguments of `hmcjax fit` for the tiny fit, saved in tmp_path/run."""
    trace, sites = tiny.write_trace(tmp_path / "nv.csv", tiny.trace()), tiny.write_sites(tmp_path)
    return ["fit", trace, f"--sites={sites}", *tiny.FLAGS, f"--out={tmp_path / 'run'}"]


@pytest.fixture
def chunks(monkeypatch):
    """Lists the draw at which each chunk starts. Ctrl-C comes before chunk `interrupt_at`."""

    class Chunks(list):
        interrupt_at = None

    seen, advance = Chunks(), Run.advance

    def watched(run):
        if len(seen) == seen.interrupt_at:
            seen.interrupt_at = None
            raise KeyboardInterrupt
        seen.append(run.progress.done)
        advance(run)

    monkeypatch.setattr(Run, "advance", watched)
    return seen


@pytest.fixture
def no_tables(monkeypatch):
    """Fails the test if a fit gets as far as building its tables, which precede compilation."""

    def forbid():
        monkeypatch.setattr("hmcjax.model.response.Response.of", lambda *_: pytest.fail("tables"))

    return forbid


def pytest_collection_modifyitems(items):
    # Fits as short as these rightly warn that they are.
    for item in items:
        if item.path.parent.name == "runs":
            item.add_marker(pytest.mark.filterwarnings("ignore::hmcjax.FitWarning"))
