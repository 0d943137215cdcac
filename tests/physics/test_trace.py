import numpy as np
import pytest

from hmcjax.errors import InputError
from hmcjax.physics.trace import Experiment, Trace, join

GOOD = {"tau_us": [1, 2, 3], "signal": [0.9, 0.5, 0.8], "pulses": 16, "field_gauss": 311}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau_us": [], "signal": []}, "tau_us is empty"),
        ({"tau_us": [1, -2, 3]}, "tau_us is -2"),
        ({"tau_us": [1, np.inf, 3]}, "tau_us has 1 non-finite"),
        ({"tau_us": [[1, 2, 3]]}, "one-dimensional"),
        ({"signal": [1, np.nan, 1]}, "signal has 1 non-finite.*index 1"),
        ({"signal": [1, 1]}, "signal has 2 values but tau_us has 3"),
        ({"signal": 0.5}, "signal has 1 values"),
        ({"signal": ["a", "b", "c"]}, "real numbers"),
        ({"signal": [1j, 1, 1]}, "complex"),
        ({"pulses": None}, "pulses is missing"),
        ({"pulses": 0}, "pulses is 0"),
        ({"pulses": 2.5}, "whole number"),
        ({"pulses": 10**7}, "pulses is 1e"),
        ({"pulses": [16, 32]}, "pulses has 2 values"),
        ({"field_gauss": 0}, "field_gauss is 0"),
        ({"field_gauss": -311}, "field_gauss is -311"),
        ({"field_gauss": np.nan}, "field_gauss has 3 non-finite"),
        ({"transition": 0}, "transition is 0"),
        ({"noise": 0}, "noise is 0"),
        ({"noise": [0.1, 0.1]}, "noise has 2 values"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Trace(**GOOD | change)


def test_settings_are_spread_over_points_and_input_is_copied():
    tau = np.array([3.0, 1.0, 1.0])
    trace = Trace(**GOOD | {"tau_us": tau, "noise": 0.1})
    tau[0] = 9
    assert trace.tau_us.tolist() == [3, 1, 1]
    assert trace.pulses.tolist() == [16] * 3
    assert trace.noise.tolist() == [0.1] * 3
    assert repr(trace) == "<Trace: 3 points, τ 1 to 3 µs, 16 pulses, 311 G>"


def test_selection_keeps_each_points_settings():
    trace = Trace(**GOOD | {"pulses": [8, 16, 32], "noise": [1, 2, 3], "name": "a"})
    part = trace[trace.tau_us > 1]
    assert (part.pulses.tolist(), part.noise.tolist(), part.name) == ([16, 32], [2, 3], "a")


def test_join_keeps_order():
    both = join([Experiment([2, 1], 8, 40), Experiment(5, 32, 311, 1)])
    assert both.tau_us.tolist() == [2, 1, 5]
    assert both.transition.tolist() == [-1, -1, 1]
