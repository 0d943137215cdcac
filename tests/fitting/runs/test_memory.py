import jax
import numpy as np
import pytest
from fitting.runs import tiny

import hmcjax
from hmcjax import InputError
from hmcjax.fitting import memory
from hmcjax.fitting.recover import pose


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"draws": 10**11}, "kept draws: lower --draws"),
        ({"couplings": "free", "capacity": 10**9, "draws": 1, "effort": 1e-3}, "--capacity"),
    ],
)
def test_a_run_too_large_is_refused_at_once(tmp_path, no_tables, options, advice):
    no_tables()
    with pytest.raises(InputError, match=rf"needs about [\d,.]+ GB .* is free.*{advice}"):
        tiny.fit(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_tables_too_large_are_refused_before_they_are_built(monkeypatch, no_tables):
    monkeypatch.setattr(memory, "free_on_host", lambda: 10**9)
    no_tables()
    sites = hmcjax.Sites.from_couplings(np.linspace(6, 200, 3000), 20 * np.ones(3000))
    with pytest.raises(InputError, match="tables of sites: keep fewer sites"):
        tiny.fit(tiny.trace(points=20_000), sites)


def test_a_small_accelerator_is_named(monkeypatch):
    class Accelerator:
        platform, device_kind, process_index, client = "gpu", "Small GPU", 0, jax

        def memory_stats(self):
            return {"bytes_limit": 2000, "bytes_in_use": 1000}

    monkeypatch.setattr(memory, "devices", lambda: [Accelerator()])
    assert "on each Small GPU" in memory.shortage(pose(tiny.trace(), tiny.SITES))


@pytest.mark.parametrize("points", [60, 2100])
def test_the_estimate_of_the_tables_is_their_size(points):
    sites = hmcjax.Sites.from_couplings(np.linspace(6, 200, 600), 20 * np.ones(600))
    problem = pose(tiny.trace(points=points), sites, **tiny.SETTINGS)
    built = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem.model.response))
    assert memory.needs(problem)[0].device == pytest.approx(built, rel=0.1)
