"""An ensemble takes from another only what is decisively better."""

import equinox as eqx
import jax
import numpy as np
import pytest

import hmcjax
from hmcjax.fitting.recover import pose
from hmcjax.model.draws import point_of
from hmcjax.model.search.adoption import adopt

LOW, HIGH = (-40.0, 30.0), (60.0, 35.0)
READOUT = {"offset": 0.5, "amplitude": 0.5, "noise": 0.02, "dof": 30.0, "bath_strength": 1e-6}
TRACE = hmcjax.simulate(
    hmcjax.Bath(*np.transpose([LOW, HIGH])),
    2 + 0.02 * np.arange(500),
    pulses=32,
    field_gauss=403,
    noise=0.02,
    seed=0,
)


@pytest.fixture(scope="module")
def adopted():
    """Takes two lists of (A∥, A⊥). Gives the first's spins afterwards, and its amplitude."""
    problem = pose(TRACE, None, capacity=4, splittings=False, nitrogen="none", decay_us=np.inf)
    compiled = eqx.filter_jit(adopt)

    def point(spins, **readout):
        values = problem.nuisance.physical({}, (1,))
        values |= {name: np.full((1, 1), value) for name, value in (READOUT | readout).items()}
        a_par, a_perp = np.transpose(spins)[:, None]
        zeros = np.zeros(a_par.shape, np.int32)
        slots = {"a_par_khz": a_par, "a_perp_khz": a_perp, "site": zeros, "isotope": zeros}
        slots["k"] = np.array([len(spins)])
        return jax.tree.map(lambda leaf: leaf[0], point_of(problem.model, values | slots))

    def run(own, other, **readout):
        found = jax.device_get(compiled(problem.model, point(own, **readout), point(other)))
        held = np.asarray(found.slots.mask)
        spins = np.column_stack([found.slots[name][held] for name in ("a_par_khz", "a_perp_khz")])
        amplitude = problem.nuisance.physical(found.params, ())["amplitude"].item()
        return sorted(map(tuple, spins.astype(float).round(2).tolist())), amplitude

    return run


def test_each_window_comes_from_the_fit_that_has_it_right(adopted):
    own, other = [LOW, (60.0, 29.0)], [(-40.0, 21.0), (-40.5, 10.0), HIGH]
    assert adopted(own, other)[0] == [LOW, HIGH]


def test_fits_within_chance_of_each_other_stay_apart(adopted):
    own = [(-40.03, 30.1), (3.0, 0.5), (60.03, 34.9)]
    assert adopted(own, [LOW, HIGH])[0] == own


def test_nothing_worse_is_taken(adopted):
    assert adopted([LOW, HIGH], [(-35.0, 30.0), (20.0, 40.0)])[0] == [LOW, HIGH]


def test_a_lost_fit_takes_the_readout_too(adopted):
    spins, amplitude = adopted([(-850.0, 130.0)], [LOW, HIGH], amplitude=1.0, offset=0.0, noise=0.1)
    assert spins == [LOW, HIGH]
    assert amplitude == pytest.approx(0.5, abs=1e-3)
