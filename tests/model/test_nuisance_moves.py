"""The moves of the readout, the nitrogen, the known spins and the axis, on two traces.

The reference is importance sampling from the prior, and chains start from exact draws.
"""

import functools

import jax
import numpy as np
import pytest
from exactness import assert_biased, assert_exact, mean_misfit
from model import toy
from model.toy import quick_compilation  # noqa: F401
from scipy.special import ndtr

from benchmarks import oracle
from hmcjax import ReferenceSpins
from hmcjax.mcmc.engine import Context, Length, State, step
from hmcjax.mcmc.schedule import Block
from hmcjax.model.known import KNOWN
from hmcjax.model.moves import factor_jump
from hmcjax.model.moves.factor_jump import FactorJump
from hmcjax.model.moves.local import AxisWalk, KnownWalk
from hmcjax.model.moves.readout import ReadoutMove

LENGTH = Length(ensembles=200, warmup=0, draws=5, thin=6)
PRIOR_DRAWS = 100_000
STEP_SCALE = 4.0
TRACES = (
    toy.measure([6], np.linspace(3, 15, 6), bars=np.linspace(0.2, 0.3, 6)),
    toy.measure([6], np.linspace(2, 9, 4), seed=1, pulses=16, transition=1),
)
PRIORS = {
    "offset": {"centre": 0.5, "spread": 0.08},
    "amplitude": {"centre": 0.5, "spread": 0.1},
    "decay_us": {"centre": 25.0, "spread": 0.7},
    "stretch": {"centre": 1.4, "spread": 0.4},
    "bath_strength": {"centre": 20.0, "spread": 1.0},
    "noise": {"centre": 0.25, "spread": 0.25},
    "dof": {"centre": 5.0, "spread": 1.0},
    "correlation": {"centre": 0.1, "spread": 0.3},
}
FIELD_ERROR_GAUSS, DELAY_ERROR_US = 2.0, 0.2
AXIS = {
    "field_shift": {"centre": 0.0, "spread": FIELD_ERROR_GAUSS / TRACES[0].field_gauss[0]},
    "delay_us": {"centre": 0.0, "spread": DELAY_ERROR_US},
}
PINNED, PINNED_ERROR = np.array([12.0, 18.0]), np.array([3.0, 4.0])
PROBLEM = toy.problem_of(
    TRACES,
    capacity=1,
    known=ReferenceSpins(
        *PINNED, a_par_err=PINNED_ERROR[0], a_perp_err=PINNED_ERROR[1], isotope="29Si"
    ),
    field_uncertainty_gauss=FIELD_ERROR_GAUSS,
    delay_uncertainty_us=DELAY_ERROR_US,
    nitrogen=14,
    **PRIORS,
)
INFERRED = PRIORS | AXIS | toy.nitrogen_priors(PROBLEM)
MOVES = ReadoutMove, FactorJump, KnownWalk, AxisWalk


def features(draws, log_likelihood):
    """Two moments of every parameter, and where the one unknown spin lies."""
    values = [draws[KNOWN].reshape(-1, 4), log_likelihood[:, None]]
    for name, prior in INFERRED.items():
        linear = name in oracle.LINEAR
        values.append(
            draws[name] - prior["centre"] if linear else np.log(draws[name] / prior["centre"])
        )
    values = [np.clip(value, -50, 50) for value in values]  # with no prior, dof runs to infinity
    a_par = draws["a_par_khz"][:, -1]
    near = np.abs(a_par[:, None] - toy.SITES.a_par_khz).min(axis=1) < 2
    return np.column_stack([*values, *(value**2 for value in values), a_par > 12, near])


@functools.cache
def reference():
    rng = np.random.default_rng(1)
    draws = oracle.draw_baths(rng, PRIOR_DRAWS, toy.SITES, "relaxed", 1)
    draws |= oracle.draw_nuisance(rng, (PRIOR_DRAWS, len(TRACES)), INFERRED)
    draws[KNOWN] = rng.normal(size=(PRIOR_DRAWS, 1, 4))
    couplings = PINNED + PINNED_ERROR * draws[KNOWN][:, 0, :2]
    pinned = {"a_par_khz": couplings[:, 0], "a_perp_khz": couplings[:, 1]}
    pinned["isotope"] = np.ones(PRIOR_DRAWS, int)
    pinned["site"] = np.full(PRIOR_DRAWS, -1)
    pinned |= oracle.lines_at(ndtr(draws[KNOWN][:, 0, 2:]), pinned["isotope"], toy.SITES)
    both = draws | {name: np.column_stack([own, draws[name]]) for name, own in pinned.items()}
    log_likelihood = oracle.log_likelihood(both, TRACES, toy.SITES)
    weights, means = toy.importance(log_likelihood, features(draws, log_likelihood), LENGTH)
    starts = toy.resample(both, weights, LENGTH.ensembles)
    return toy.as_point(PROBLEM, starts).with_params(**{KNOWN: starts[KNOWN]}), means


def misfit(only, **tampering):
    start, exact = reference()
    blocks = [
        Block(ReadoutMove(), 2),
        Block(FactorJump(), 2),
        Block(KnownWalk()),
        Block(AxisWalk()),
    ]
    draws, statistics = toy.sample(
        PROBLEM, toy.switched(blocks, only, **tampering), LENGTH, start, STEP_SCALE
    )
    accepted = statistics.moves_accepted.sum(axis=0) / LENGTH.ensembles
    assert (accepted > 3).all(), "A chain that hardly moves would pass unseen."
    found = toy.as_draws(PROBLEM, draws.point) | {KNOWN: draws.point.params[KNOWN]}
    found = features(found, draws.log_likelihood.ravel())
    return mean_misfit(found.reshape(*draws.log_likelihood.shape, -1), exact), draws


@pytest.mark.parametrize("move", MOVES)
def test_each_move_alone(move, precision):
    assert_exact(misfit(move)[0])


@pytest.mark.parametrize(
    ("move", "term"),
    [(ReadoutMove, "hastings"), (FactorJump, "hastings"), *((move, "prior") for move in MOVES)],
)
def test_each_move_needs_each_term(move, term):
    assert_biased(misfit(move, **{term: 0.0})[0])


def prior_misfit_of_factor_jumps():
    """At β = 0, from the prior. The amplitude is so free that a jump scales it severalfold."""
    broad = {"amplitude": {"centre": 0.0, "spread": 1.0}, "decay_us": {"centre": 9, "spread": 0.7}}
    model = toy.problem_of(TRACES, capacity=1, nitrogen="none", **PRIORS | broad).model
    model, move, rng = jax.device_put(model), FactorJump(), np.random.default_rng(0)
    empty = model.start(rng, chains := 2000)
    start = empty.with_params(**{n: rng.normal(size=(chains, 2)) for n in model.nuisance.inferred})

    def one_step(state, uniform):
        return step(move, Context(None, uniform[1:], 0.0, 1.0, None), uniform[0], state, model)

    def chain(point, uniforms):
        return jax.lax.scan(one_step, State(point, *model.evaluate(point), 0.0), uniforms)[0].point

    uniforms = rng.uniform(1e-7, 1 - 1e-7, (chains, 40, 1 + move.uniforms(model)))
    end = jax.jit(jax.vmap(chain))(start, uniforms)
    z = np.hstack([end.params[name] for name in ("amplitude", "decay_us", "bath_strength")])
    assert (end.params["amplitude"] != start.params["amplitude"].astype("f4")).mean() > 0.9
    return mean_misfit(np.hstack([z, z**2 - 1])[:, None, None], 0.0)


def test_a_factor_jump_needs_the_jacobian_of_its_amplitude(monkeypatch):
    assert_exact(prior_misfit_of_factor_jumps())
    kept_level = factor_jump._kept_level
    monkeypatch.setattr(factor_jump, "_kept_level", lambda *given: (kept_level(*given)[0], 0.0))
    assert_biased(prior_misfit_of_factor_jumps())


def test_the_moves_together_keep_the_posterior_and_the_cache():
    together, draws = misfit(None)
    assert_exact(together)
    first = jax.tree.map(lambda leaf: leaf[:8].reshape(-1, *leaf.shape[3:]), draws)
    fresh, _ = toy.evaluate(PROBLEM, first.point)
    np.testing.assert_allclose(first.log_likelihood, fresh, atol=1e-3)


def test_the_default_schedule_has_these_moves():
    assert set(MOVES) <= {type(b.move) for b in PROBLEM.schedule.blocks}
