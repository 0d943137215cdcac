"""A seed gives the same draws on any devices, and the scan lowers for accelerators."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from model import toy
from model.toy import quick_compilation  # noqa: F401

import hmcjax
from hmcjax.fitting.recover import pose
from hmcjax.mcmc.chunk import advance
from hmcjax.mcmc.devices import _split
from hmcjax.mcmc.run import Run
from hmcjax.mcmc.search import explore
from hmcjax.model.width import Device

CHECKOUT = Path(__file__).parent.parent
SETTINGS = {"couplings": "table", "capacity": 3, "ensembles": 3, "effort": 0.04, **toy.FIXED}
WORKER = """
import functools, sys
import jax, numpy
from jaxlib import _jax

# Left alone, CPU collectives listen on the address of the machine's name.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.config.update("jax_num_cpu_devices", 1)

from examples.slurm.fit import fit
from test_devices import SETTINGS, toy

folder = sys.argv[1]
posterior = fit(
    toy.TRACE, f"{folder}/run", sites=toy.SITES, report=False, time_budget_s=1e6, **SETTINGS
)
assert (jax.process_count(), jax.device_count()) == (2, 2)
numpy.savez(f"{folder}/{jax.process_index()}.npz", **posterior.draws)
"""


def fitted(traces, seeds, devices):
    problems = [pose(trace, toy.SITES, **SETTINGS) for trace in traces]
    run = Run(
        [problem.model for problem in problems],
        problems[0].schedule,
        problems[0].length,
        seeds,
        starts=[problem.start(seed) for problem, seed in zip(problems, seeds, strict=True)],
        devices=devices,
    )
    run.complete(progress=False)
    return [p.posterior(*rest) for p, *rest in zip(problems, run.results(), seeds, strict=True)]


@pytest.fixture(scope="module")
def on_one_device():
    return fitted([toy.TRACE], [0], jax.devices()[:1])[0]


def assert_same_draws(draws, expected):
    np.testing.assert_array_equal(draws["site"], expected.draws["site"])
    np.testing.assert_allclose(draws["log_likelihood"], expected.draws["log_likelihood"], atol=1e-4)


def test_an_odd_number_of_ensembles_on_two_devices(on_one_device):
    assert len(hmcjax.devices()) == 2
    (posterior,) = fitted([toy.TRACE], [0], None)
    assert_same_draws(posterior.draws, on_one_device)
    assert len({chain.tobytes() for chain in posterior.draws["site"]}) == 3
    for counts in ("moves_tried", "moves_accepted", "swaps_accepted", "round_trips"):
        found, expected = (getattr(p.statistics, counts) for p in (posterior, on_one_device))
        np.testing.assert_array_equal(found, expected, "The padding must not be counted.")


def test_an_odd_number_of_defects_on_two_devices(on_one_device):
    other = toy.measure([4, 6], toy.TRACE.tau_us)
    first, second, third = fitted([toy.TRACE, other, toy.TRACE], [1, 0, 0], None)
    assert_same_draws(third.draws, on_one_device)
    for posterior in (first, second):
        assert not np.array_equal(posterior.draws["site"], third.draws["site"])


def test_the_slurm_example_with_two_processes_on_loopback(on_one_device, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {
        "PYTHONPATH": os.pathsep.join([str(CHECKOUT), str(CHECKOUT / "tests")]),
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
    }
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, tmp_path],
            env=environment | {"SLURM_PROCID": number, "SLURM_LOCALID": number},
        )
        for number in "01"
    ]
    try:
        assert [worker.wait(timeout=280) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for number in "01":
        assert_same_draws(dict(np.load(tmp_path / f"{number}.npz")), on_one_device)
    assert_same_draws(hmcjax.load(tmp_path / "run").draws, on_one_device)


def first_call(problem, monkeypatch):
    """What a run passes to its scan."""

    class Intercepted(Exception):
        pass

    class Scan:
        def __call__(self, *arguments):
            raise Intercepted(*arguments)

        def compile_search(self, *_):
            return None

    monkeypatch.setattr("hmcjax.mcmc.run.ShardedScan", lambda *_: Scan())
    with pytest.raises(Intercepted) as call:
        Run([problem.model], problem.schedule, problem.length, [0], starts=[problem.start(0)])
    return call.value.args


def obstacles(module):
    """Double precision, and every way for a lowered program to reach the host."""
    return set(re.findall(r"f64\b|callback|stablehlo\.(?:send|recv|infeed|outfeed)", module))


def lowered(couplings, monkeypatch, searches=False):
    """For accelerators, at their width. Off the table this is the whole default model."""
    monkeypatch.setattr(Device, "present", lambda: Device("gpu", 1, 16e9))
    trace = toy.measure([3], np.linspace(1, 40, 64), pulses=32)
    problem = pose(trace, toy.SITES, couplings=couplings, nitrogen=14, ensembles=2)
    leaves, (structure, static) = _split((problem.schedule, problem.model))

    def scan(leaves, walkers, tuning, keys, marks):
        merged = [
            fixed if leaf is None else leaf for leaf, fixed in zip(leaves, static, strict=True)
        ]
        schedule, model = jax.tree.unflatten(structure, merged)

        def one_problem(walkers, tuning, key):
            if searches:
                return explore(
                    schedule.search, model, *2 * [walkers.points], walkers.key, marks[:2]
                )
            return advance(schedule, model, walkers, tuning, key, marks)

        return jax.vmap(one_problem)(walkers, tuning, keys)

    flat = jax.jit(lambda inputs: jax.tree.leaves(scan(*jax.tree.unflatten(layout, inputs))))
    inputs, layout = jax.tree.flatten((leaves, *first_call(problem, monkeypatch)))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(inputs)
    assert exported.platforms == ("cuda", "tpu")
    return exported.mlir_module()


@pytest.mark.parametrize(("couplings", "harmless"), [("table", 0), ("relaxed", 1)])
def test_the_scan_lowers_for_accelerators(couplings, harmless, monkeypatch):
    module = lowered(couplings, monkeypatch)
    assert "stablehlo.while" in module and not obstacles(module)
    # An accelerator would round any other product to TF32 or bfloat16. That is harmless in the
    # walk's sum of two splittings, which stays symmetric.
    products = re.findall(r"stablehlo\.dot_general.*", module)
    rounded = {product for product in products if "HIGHEST" not in product}
    assert products and len(rounded) <= harmless, rounded


def test_the_search_lowers_for_accelerators(monkeypatch):
    module = lowered("relaxed", monkeypatch, searches=True)
    assert "stablehlo.while" in module and not obstacles(module)


def test_obstacles_are_noticed():
    assert obstacles(jax.jit(lambda x: jax.debug.print("{}", x)).lower(1.0).as_text())
    with jax.enable_x64(True):
        assert obstacles(jax.jit(lambda x: 2 * x).lower(np.ones(2)).as_text())
