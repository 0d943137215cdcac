"""The moves of continuous couplings keep the posterior at every rung, and the prior at β = 0.

Chains start from exact draws, made by importance sampling from the oracle's prior. A right move
then changes the mean of no quantity, and its controls must change one in the same steps.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exactness import FEWEST_VISITS, Tampered, assert_biased, assert_exact, mean_misfit
from model import toy

from benchmarks import oracle
from hmcjax.mcmc.engine import Context, Length, State
from hmcjax.mcmc.schedule import Schedule
from hmcjax.mcmc.tempering import FixedLadder
from hmcjax.model.hints import HINTS
from hmcjax.model.moves.births import _HINTED_SHARE, Births
from hmcjax.model.moves.changes import Proposer
from hmcjax.model.moves.local import AzimuthWalk
from hmcjax.model.moves.pairs import Pairs
from hmcjax.model.moves.walk import _SHARES, Walk
from hmcjax.model.moves.wide import SpinMoves

CHAINS, STEPS, LANES, STEP_SCALE = 1000, 12, 4, 3.0
PRIOR_DRAWS = 40_000
KINDS = Walk, Births, Pairs
# At a low field the arcs curve, and mirror images and aliases of the τ step lie within the prior.
SEQUENCE = {"noise": 0.4, "field_gauss": 20.0}
FIXED = toy.FIXED | {"noise": 0.4, "nitrogen": "none"}


class Case(NamedTuple):
    trace: object
    settings: dict
    float64: bool = False


CASES = {
    # Two isotopes, four lines, and more spins than lanes.
    "aligned": Case(
        toy.measure([3], 22.0 * np.arange(1, 11), **SEQUENCE), {"capacity": 6, "noise": 0.6}
    ),
    # One isotope, two lines, a site in each slot, correlated residuals, and lanes to spare.
    "tilted": Case(
        toy.measure([0], 9.0 * np.arange(1, 7), sites=toy.TENSOR_SITES, tilt_deg=40, **SEQUENCE),
        {"sites": toy.TENSOR_SITES, "correlation": 0.4, "dof": 5.0},
        float64=True,
    ),
    # No lattice and no lines, levels that lose the sign of A∥, and the Wasserstein term.
    "free": Case(
        toy.measure([3], 4.0 * np.arange(1, 11), levels=(-0.5, 0.5), **SEQUENCE),
        {"couplings": "free", "splittings": False, "wasserstein": 0.6, "noise": 0.22},
    ),
}


class Steered(Proposer):
    """`proposer` held to one sub-move, or with a term of its ratio left out.

    All but the proposer are traced, so every test of a case shares one compiled program.
    """

    proposer: Proposer
    span: np.ndarray  # (2, 2): the ranges of each change's first two uniform numbers
    left_out: np.ndarray  # the own log ratio, the couplings' prior, the count's weight

    @property
    def paired(self):
        return self.proposer.paired

    def uniforms(self, target, lanes):
        return self.proposer.uniforms(target, lanes)

    def log_count_weights(self, target):
        return jnp.where(self.left_out[2], 0.0, self.proposer.log_count_weights(target))

    def changes(self, context, point, target, lanes):
        shared, own = jnp.split(context.uniform, [self.uniforms(target, 0)])
        own, (low, high) = own.reshape(lanes // (1 + self.paired), -1), self.span.T
        own = own.at[:, :2].set(low + (high - low) * own[:, :2])
        # The steps are sized as for clear data, so that they vary with the spin at every rung.
        context = context._replace(uniform=jnp.append(shared, own), beta=10.0)
        changes = self.proposer.changes(context, point, target, lanes)
        dropped = self.left_out[0] & jnp.isfinite(changes.log_ratio)
        return changes._replace(
            log_ratio=jnp.where(dropped, 0.0, changes.log_ratio),
            weighed=changes.weighed & ~self.left_out[1],
            counted=changes.goes | changes.comes,
        )


def sub_moves(lines):
    """Each one's kind, and the ranges of uniform numbers that choose it."""
    edges = np.cumsum([0, *_SHARES[lines], 1]).clip(0, 1)
    walks = ("arc jump", "alias", "line redraw", "line step", "fringe jump")[: len(_SHARES[lines])]
    walks += ("small step",)
    return {name: (Walk, edges[n : n + 2], (0, 1)) for n, name in enumerate(walks)} | {
        "mirror": (Walk, edges[1:3], (0.4, 0.6)),
        "hinted birth": (Births, (0, _HINTED_SHARE), (0, 1)),
        "any birth": (Births, (0, 1), (0, 1)),
        "split": (Pairs, (0, 0.5), (0.3, 1)),
        "split by lines": (Pairs, (0, 0.5), (0, 0.3)),
        "reshape": (Pairs, (0.5, 0.75), (0, 1)),
        "reshape afresh": (Pairs, (0.75, 1), (0, 0.5)),
    }


def features(draws, problem):
    """Quantities that do not depend on slot order, (draw, feature)."""
    a_par, a_perp, held = draws["a_par_khz"], draws["a_perp_khz"], np.isfinite(draws["a_par_khz"])
    a_par = np.abs(a_par) if problem.resolution.unsigned else a_par
    regions = [a_par < edge for edge in (-60, -25, -8, 5, 15, 30, 80)]
    regions += [a_perp < edge for edge in (2, 5, 15, 25, 50, 200)]
    regions += [held & (draws["isotope"] == 1)]
    if problem.splittings:
        regions += [draws["splitting_hz"] < edge for edge in (300, 700, 1500)]
        regions += [draws["width_hz"] < share * draws["splitting_hz"] for share in (0.2, 0.4)]
    if problem.couplings.on_sites:
        site, own = draws["site"], oracle.on_sites(draws["site"], problem.sites)
        regions += [held & (site == number) for number in range(-1, len(problem.sites))]
        regions.append(np.hypot(a_par - own["a_par_khz"], a_perp - own["a_perp_khz"]) < 8)
    columns = [draws["k"] == k for k in range(problem.settings.capacity + 1)]
    columns += [draws["k"], *(region.sum(axis=1) for region in regions)]
    frequency = np.hypot(a_par + 21, a_perp)
    gaps = np.abs(frequency[:, :, None] - frequency[:, None])
    columns += [((gaps > 0) & (gaps < edge)).sum(axis=(1, 2)) for edge in (1, 3, 10)]
    if problem.experiment.tilted:
        azimuth = np.radians(draws["azimuth_deg"])
        columns += [np.nansum(np.cos(azimuth - np.radians(draws["bearing_deg"])), axis=1)]
        columns += [np.minimum(azimuth[:, 0] ** 2, 100)]
    return np.column_stack([*columns, draws["log_likelihood"]]).astype(float)


def log_likelihood(draws, problem, corrected=True):
    zeta, (trace,) = problem.settings.wasserstein, problem.traces
    total = (1 - zeta) * oracle.log_likelihood(draws, [trace], problem.sites)
    if zeta and corrected:
        model = oracle.signal(draws, trace, problem.sites)
        total += zeta * toy.wasserstein_term(trace, model, problem.settings.noise)
    return total


@functools.cache
def reference(name, corrected=True):
    """The problem, and exact draws (chain · rung) of it."""
    problem = toy.problem_of(CASES[name].trace, **FIXED | CASES[name].settings)
    rng, settings, tilted = np.random.default_rng(1), problem.settings, problem.experiment.tilted
    prior = problem.sites, settings.couplings, settings.capacity, problem.splittings, tilted
    draws = oracle.draw_baths(rng, PRIOR_DRAWS, *prior)
    for fixed in filter(settings.fixes, ("noise", "dof", "correlation")):
        draws[fixed] = np.full((PRIOR_DRAWS, 1), getattr(settings, fixed))
    if tilted:
        draws["azimuth_deg"] = rng.normal(0, 200, (PRIOR_DRAWS, 1))
    draws["log_likelihood"] = log_likelihood(draws, problem, corrected)
    weights, _ = toy.importance(draws["log_likelihood"], draws["k"], Length(CHAINS, 0, 1))
    return problem, toy.resample(draws, weights, CHAINS)


def drift(problem, start, end):
    """The misfit of the features' mean changes, of those that change often enough to tell."""
    change = (features(end, problem) - features(start, problem)).reshape(CHAINS, 1, 3, -1)
    often = (np.abs(change) > 1e-2).sum(axis=0).min(axis=(0, 1)) > FEWEST_VISITS
    assert often.sum() > 1, "A chain that hardly moves would pass unseen."
    return mean_misfit(change[..., often], 0.0)


@eqx.filter_jit
def _transitions(move, model, points, betas, uniforms):
    states = State(points, *jax.vmap(model.evaluate)(points), 0 * betas)
    contexts = Context(None, uniforms[:, 1:], betas, STEP_SCALE + 0 * betas, None)
    states, outcome = move.transitions(contexts, uniforms[:, 0], states, model)
    sites = jax.vmap(model.record)(states).get("site")
    return states.point, sites, states.log_likelihood, outcome


def moved(name, move, repeats=1, point=None):
    """The draws after `move`, and the steps that it took in each chain. Rungs do not swap."""
    (problem, start), rng = reference(name), np.random.default_rng(2)
    point, accepted = toy.as_point(problem, start) if point is None else point, 0
    # As after a search, most hints are off centre. Some lie so near A⊥ = 0 that they reflect.
    hints = point.params[HINTS][0].copy()
    hints[12:, :4] = rng.uniform([-20, 0, 2, 2], [20, 20, 8, 15], (len(hints) - 12, 4))
    point = point.with_params(**{HINTS: np.broadcast_to(hints, point.params[HINTS].shape)})
    inputs = jax.tree.map(
        lambda x: np.asarray(x) if eqx.is_array_like(x) else x, (move, problem.model)
    )
    with jax.enable_x64(CASES[name].float64):
        for _ in range(repeats):
            uniforms = rng.uniform(1e-7, 1 - 1e-7, (3 * CHAINS, 1 + move.uniforms(problem.model)))
            result = _transitions(*inputs, point, np.tile(toy.BETAS, CHAINS), uniforms)
            point, site, cached, outcome = jax.device_get(result)
            accepted += outcome.accepted.mean()
            assert not outcome.was_nan.any()
    assert (np.sort(point.slots.rank) == np.arange(problem.settings.capacity)).all()
    end = toy.as_draws(problem, point, site)
    return end | {"log_likelihood": cached.astype(float)}, accepted


def spin_moves(turns, span=((0, 1), (0, 1)), without=None, together=False):
    left_out = np.array([term == without for term in ("ratio", "prior", "count")])
    proposers = tuple(Steered(kind(), np.array(span, float), left_out) for kind in KINDS)
    return SpinMoves(proposers, np.resize(turns, STEPS).astype(np.int32), LANES, together)


def misfit(name, sub_move, without=None):
    problem, start = reference(name)
    kind, *span = sub_moves(problem.lines)[sub_move]
    end, accepted = moved(
        name, spin_moves(KINDS.index(kind), span, without), 1 + 3 * (kind is Pairs)
    )
    assert accepted > 0.3, "A chain that hardly moves would pass unseen."
    if without is None:
        assert_cache_is_fresh(problem, end)
    return drift(problem, start, end)


def assert_cache_is_fresh(problem, draws):
    first = {name: values[:200] for name, values in draws.items()}
    error = np.abs(first["log_likelihood"] - log_likelihood(first, problem))
    # At 1 MHz and 200 µs, float32 holds a phase to 10⁻⁴.
    assert np.median(error) < 1e-3 and error.max() < 0.03


@pytest.mark.parametrize("name", CASES)
def test_the_toy_reaches_both_ends_of_k_and_its_data_matter(name):
    problem, start = reference(name)
    k, fit = (start[column].reshape(CHAINS, -1) for column in ("k", "log_likelihood"))
    assert problem.lines == {"aligned": 4, "tilted": 2, "free": 1}[name]
    for end in (0, problem.settings.capacity):
        assert ((k == end).sum(axis=0) >= 10).all()
    assert fit[:, 0].mean() - fit[:, -1].mean() > 0.5


@pytest.mark.parametrize(
    ("name", "sub_move"),
    [(name, move) for name, lines in (("aligned", 4), ("tilted", 2)) for move in sub_moves(lines)],
)
def test_each_move_alone(name, sub_move):
    assert_exact(misfit(name, sub_move))


# A birth from the prior has no ratio of its own, and those of the other two are nearly 1.
@pytest.mark.parametrize(
    "sub_move", [n for n in sub_moves(4) if n not in ("any birth", "reshape", "fringe jump")]
)
def test_each_move_needs_its_ratio(sub_move):
    assert_biased(misfit("aligned", sub_move, "ratio"))


@pytest.mark.parametrize(
    ("name", "sub_move", "term"),
    [
        *(
            ("aligned", move, "prior")
            for move in ("small step", "fringe jump", "hinted birth", "split", "reshape")
        ),
        *(("aligned", move, "count") for move in ("any birth", "split")),
        *(("tilted", "small step", term) for term in ("ratio", "prior")),
    ],
)
def test_each_kind_needs_its_priors(name, sub_move, term):
    assert_biased(misfit(name, sub_move, term))


@pytest.mark.parametrize(
    ("name", "together"), [("aligned", False), ("tilted", False), ("aligned", True)]
)
def test_all_moves_from_an_empty_bath(name, together):
    problem, start = reference(name)
    empty = problem.model.start(np.random.default_rng(0), 3 * CHAINS)
    empty = empty.with_params(**toy.as_point(problem, start).params)
    end, _ = moved(name, spin_moves([0, 1, 2, 1], together=together), 8, empty)
    assert_cache_is_fresh(problem, end)
    assert_exact(drift(problem, start, end))


def test_the_recorded_site_follows_the_couplings():
    problem, start = reference("aligned")
    end, _ = moved("aligned", spin_moves(0, ((0.999, 1), (0, 1))))
    assert_exact(drift(problem, start, end))
    shuffled = np.where(np.isfinite(end["a_par_khz"]), np.roll(end["site"], 3, axis=0), -1)
    assert_biased(drift(problem, start, end | {"site": shuffled}))


def test_the_azimuth_walk():
    problem, start = reference("tilted")
    end, accepted = moved("tilted", Tampered(AzimuthWalk()), 20)
    assert accepted > 3
    assert_cache_is_fresh(problem, end)
    assert_exact(drift(problem, start, end))
    assert_biased(drift(problem, start, moved("tilted", Tampered(AzimuthWalk(), prior=0.0), 20)[0]))


def test_the_default_schedule_with_the_wasserstein_term():
    """The control starts from the posterior without the term, and so must drift."""

    def misfit_from(corrected):
        problem, start = reference("free", corrected)
        schedule = Schedule(problem.schedule.blocks, FixedLadder(toy.BETAS))
        length, point = Length(CHAINS, 0, 10), toy.as_point(problem, start)
        draws = jax.tree.map(lambda x: x[:, -1], toy.sample(problem, schedule, length, point)[0])
        end = toy.as_draws(problem, draws.point, draws.extras["site"])
        end["log_likelihood"] = log_likelihood(end, problem)
        error = np.abs(draws.log_likelihood.ravel() - end["log_likelihood"])
        assert np.median(error) < 1e-3
        return drift(problem, start | {"log_likelihood": log_likelihood(start, problem)}, end)

    assert_exact(misfit_from(True))
    assert_biased(misfit_from(False))
