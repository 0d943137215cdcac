"""An ensemble takes from another only what is decisively better."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmcjax
from hmcjax import mcmc
from hmcjax.fitting.recover import pose
from hmcjax.mcmc.engine import Length, Run, Search
from hmcjax.mcmc.search import leaders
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
    """Takes two lists of (A∥, A⊥). Gives the first's spins afterwards."""
    problem = pose(TRACE, None, capacity=4, splittings=False, nitrogen="none", decay_us=np.inf)
    compiled = eqx.filter_jit(adopt)

    def point(spins):
        values = problem.nuisance.physical({}, (1,))
        values |= {name: np.full((1, 1), value) for name, value in READOUT.items()}
        a_par, a_perp = np.transpose(spins)[:, None]
        zeros = np.zeros(a_par.shape, np.int32)
        slots = {"a_par_khz": a_par, "a_perp_khz": a_perp, "site": zeros, "isotope": zeros}
        slots["k"] = np.array([len(spins)])
        return jax.tree.map(lambda leaf: leaf[0], point_of(problem.model, values | slots))

    def run(own, other):
        found = jax.device_get(compiled(problem.model, point(own), point(other)))
        held = np.asarray(found.slots.mask)
        spins = np.column_stack([found.slots[name][held] for name in ("a_par_khz", "a_perp_khz")])
        return sorted(map(tuple, spins.astype(float).round(2).tolist()))

    return run


def test_each_window_comes_from_the_fit_that_has_it_right(adopted):
    own, other = [LOW, (60.0, 29.0)], [(-40.0, 21.0), (-40.5, 10.0), HIGH]
    assert adopted(own, other) == [LOW, HIGH]


def test_fits_within_chance_of_each_other_stay_apart(adopted):
    own = [(-40.03, 30.1), (3.0, 0.5), (60.03, 34.9)]
    assert adopted(own, [LOW, HIGH]) == own


def test_nothing_worse_is_taken(adopted):
    assert adopted([LOW, HIGH], [(-35.0, 30.0), (20.0, 40.0)]) == [LOW, HIGH]


def test_only_an_ensemble_that_is_far_behind_goes_on_from_the_best():
    levels = np.array([[0.0, -25, -40, 3], [-100, -100, 0, -10]])[..., None] + [-5, 0, 5]
    assert leaders(levels, (30.0, np.inf)).tolist() == [[0, 1, 3, 3], [2, 2, 2, 3]]
    assert leaders(levels, (np.inf, np.inf)).tolist() == 2 * [[0, 1, 2, 3]]


def test_one_behind_the_median_is_outvoted_but_one_ahead_of_it_takes_nobody_along():
    levels = np.array([[0.0, 1, -14, 2, -1], [0, 1, 14, 2, -1]])[..., None]
    assert leaders(levels, (30.0, 10.0)).tolist() == [[0, 1, 3, 3, 4], [0, 1, 2, 3, 4]]


class Idle(Search):
    limit: float

    def improve(self, keys, points, target):
        return points

    def rounds(self, progress):
        return 0

    def shares(self, progress):
        return True

    @property
    def lost_by(self):
        return self.limit, np.inf


@pytest.mark.parametrize(("limit", "sides"), [(30.0, [1, 1]), (np.inf, [-1, 1])])
def test_a_run_takes_a_lost_ensemble_out_of_its_trap(limit, sides):
    def forward(point, inputs):
        return jnp.stack([point.params["x"] ** 2, 0.05 * point.params["x"]])

    data, noise = np.array([1.0, 0.05]), mcmc.Gaussian(0.01)
    model = mcmc.Model(forward, data, noise, params={"x": mcmc.Normal(0, 1)})
    walk = mcmc.RandomWalk("x", radius=0.01)
    schedule = mcmc.Schedule([walk], mcmc.FixedLadder([1]), Idle(limit))
    start = model.start(np.random.default_rng(0), 2).with_params(x=np.array([-1.0, 1.0]))
    run = Run([model], schedule, Length(2, 20, 10), [0], starts=[start])
    run.complete(progress=False)
    assert run.results()[0][1].point.params["x"].mean(axis=1).round().tolist() == sides
