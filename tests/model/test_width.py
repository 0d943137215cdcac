"""How wide a run is on a described device."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model import toy

from hmcjax import Trace
from hmcjax.fitting.recover import pose
from hmcjax.model.width import Device, replica_bytes, width_for

SHAPE = {"points": 512, "slots": 96, "least": 6}


@pytest.mark.parametrize(
    ("cores", "ensembles", "defects"), [(1, 6, 1), (4, 8, 1), (7, 7, 1), (64, 16, 4)]
)
def test_a_cpu_gets_as_many_ensembles_on_each_core(cores, ensembles, defects):
    width = width_for(Device("cpu", cores, 8e9), **SHAPE, ensembles=None)
    assert (width.ensembles, width.defects) == (ensembles, defects)


def test_an_accelerator_gets_more_of_everything():
    cpu, gpu = (
        width_for(Device(kind, 1, 16e9), **SHAPE, ensembles=None) for kind in ("cpu", "gpu")
    )
    assert all(wide > narrow for wide, narrow in zip(gpu, cpu, strict=True))
    four = width_for(Device("gpu", 4, 16e9), **SHAPE, ensembles=None)
    assert four.ensembles == 4 * gpu.ensembles


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_stated_ensembles_are_kept(platform):
    assert width_for(Device(platform, 4, 16e9), **SHAPE, ensembles=3).ensembles == 3


@given(st.integers(64, 100_000), st.integers(1, 8), st.floats(1e8, 1e11))
def test_no_more_than_the_least_run_exceeds_half_the_memory(points, number, memory):
    width = width_for(Device("gpu", number, memory), points, 96, None, 2)
    each = width.ensembles * width.defects / number
    least = max(1, 2 / number)
    assert width.ensembles >= 2 and width.lanes % 2 == 0
    assert each <= least or each * replica_bytes(points, 96, width.lanes) <= memory / 2


def test_a_fit_takes_the_width_of_its_device(monkeypatch):
    narrow = pose(toy.TRACE, toy.SITES)
    lanes, ensembles = narrow.schedule.blocks[0].move.lanes, narrow.length.ensembles
    monkeypatch.setattr(Device, "present", lambda: Device("tpu", 4, 16e9))
    wide = pose(toy.TRACE, toy.SITES)
    assert wide.schedule.blocks[0].move.together and not narrow.schedule.blocks[0].move.together
    assert wide.schedule.blocks[0].move.lanes > lanes and wide.length.ensembles > ensembles
    assert (
        wide.start(0).slots.count.size
        == wide.length.ensembles * wide.schedule.ladder.initial_betas().size
    )


def test_a_resumed_run_starts_its_saved_ensembles_on_other_devices(monkeypatch):
    saved, resumed = pose(toy.TRACE, toy.SITES).length, pose(toy.TRACE, toy.SITES)
    monkeypatch.setattr(Device, "present", lambda: Device("tpu", 4, 16e9))
    vars(resumed)["length"] = saved  # as a run's folder does
    assert resumed.start(0).slots.count.size == saved.ensembles != resumed.width.ensembles


def test_fine_and_broad_dips_never_share_a_schedule():
    def problem(longest_us):
        tau_us = np.linspace(1, longest_us, 100)
        return pose(Trace(tau_us, np.cos(tau_us), pulses=32, field_gauss=400), None, ensembles=2)

    broad, other, fine = map(problem, (28, 30, 50))
    assert broad.lines == fine.lines and broad.replicas == fine.replicas
    assert broad.form == other.form != fine.form
