import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmcjax.physics.coherence import coherence, depth, dip_depths
from hmcjax.physics.precession import Nucleus, Precession
from hmcjax.physics.trace import Experiment

CARBON, SILICON = 1.07084, -0.84655
SPIN_X, SPIN_Z = np.array([[0, 0.5], [0.5, 0]]), np.diag([0.5, -0.5])


def propagated(experiment, a_par, a_perp, gamma):
    """1 − M from the 2×2 propagators of H = −γB·Iz + m_s(A∥·Iz + A⊥·Ix)."""
    depths = []
    columns = experiment.tau_us, experiment.pulses, experiment.field_gauss, experiment.transition
    for tau, pulses, field, m_s in zip(*columns, strict=True):
        steps = []
        for level in (0, m_s):
            energy, basis = np.linalg.eigh(
                -gamma * field * SPIN_Z + level * (a_par * SPIN_Z + a_perp * SPIN_X)
            )
            steps.append(basis * np.exp(-2e-3j * np.pi * energy * tau) @ basis.T)
        branches = []
        for first, second in (steps, steps[::-1]):
            whole = np.linalg.matrix_power(first @ second @ second @ first, pulses // 2)
            branches.append(second @ first @ whole if pulses % 2 else whole)
        depths.append(1 - np.trace(branches[0] @ branches[1].conj().T).real / 2)
    return np.array(depths)


def single_precision(precession):
    def lower(leaf):
        return jnp.asarray(leaf, jnp.int32 if leaf.dtype.kind == "i" else jnp.float32)

    return jax.tree.map(lower, precession)


def resonant_tau_us(a_par, a_perp, field, order):
    larmor = CARBON * field
    return 1e3 * (2 * order + 1) / (2 * (larmor + np.hypot(larmor + a_par, a_perp)))


points = st.tuples(
    st.floats(0, 40), st.integers(1, 300), st.floats(1, 2000), st.sampled_from([-1, 1])
)


@settings(max_examples=150)
@given(
    st.lists(points, min_size=1, max_size=4),
    st.floats(-600, 600),
    st.floats(0, 300),
    st.sampled_from([CARBON, SILICON]),
)
def test_any_mix_of_settings_matches_propagation(rows, a_par, a_perp, gamma):
    experiment = Experiment(*zip(*rows, strict=True))
    expected = propagated(experiment, a_par, a_perp, gamma)
    assert dip_depths(experiment, a_par, a_perp, gamma)[0] == pytest.approx(expected, abs=1e-9)


@settings(max_examples=60)
@given(st.floats(-100, 100), st.floats(0, 100), st.integers(1, 257), st.integers(0, 20))
def test_matches_propagation_on_resonance(a_par, a_perp, pulses, order):
    experiment = Experiment(resonant_tau_us(a_par, a_perp, 403, order), pulses, 403)
    expected = propagated(experiment, a_par, a_perp, CARBON)
    assert dip_depths(experiment, a_par, a_perp)[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("a_perp", [0.0, 1e-3, 20.0])
def test_matches_propagation_where_the_coupling_cancels_the_field(a_perp):
    experiment = Experiment(np.linspace(0, 30, 7), 8, 100)
    expected = propagated(experiment, -100 * CARBON, a_perp, CARBON)
    assert dip_depths(experiment, -100 * CARBON, a_perp)[0] == pytest.approx(expected, abs=1e-9)


def test_the_sign_of_a_par_matters_and_turns_with_transition_and_gamma():
    tau = np.linspace(0.1, 8, 100)
    lower, upper = Experiment(tau, 16, 311, -1), Experiment(tau, 16, 311, 1)
    reference = dip_depths(lower, 40, 30)
    assert np.abs(dip_depths(lower, -40, 30) - reference).max() > 0.5
    np.testing.assert_allclose(dip_depths(upper, -40, 30), reference, atol=1e-12)
    np.testing.assert_allclose(dip_depths(lower, -40, 30, -CARBON), reference, atol=1e-12)


def test_coherence_multiplies_spins_of_several_isotopes():
    experiment = Experiment(np.linspace(0.1, 8, 20), 16, 311)
    spins = [(40, 30, CARBON), (-20, 50, SILICON), (5, 25, CARBON)]
    expected = np.prod([1 - propagated(experiment, *spin) for spin in spins], axis=0)
    np.testing.assert_allclose(coherence(experiment, *np.transpose(spins)), expected, atol=1e-10)
    np.testing.assert_array_equal(coherence(experiment, [], []), np.ones(20))


@pytest.mark.parametrize(
    ("pulses", "longest_us", "limit"), [(16, 8, 1e-4), (256, 20, 2e-3), ([1, 7, 32, 33], 8, 2e-4)]
)
def test_float32_stays_close_to_float64(pulses, longest_us, limit):
    # Rounding costs a phase of about 1e-6 rad a pulse, or more at long τ.
    random = np.random.default_rng(0)
    a_par, a_perp = random.uniform([[-100], [0]], 100, (2, 100)).astype(np.float32)
    experiment = Experiment(np.linspace(0, longest_us, 400), np.resize(pulses, 400), 403)
    precession = single_precision(Precession.of(experiment, CARBON))
    rounded = jax.jit(depth)(Nucleus(a_par[:, None], a_perp[:, None]), precession)
    assert rounded.dtype == np.float32
    assert np.abs(rounded - dip_depths(experiment, a_par, a_perp)).max() < limit


def test_gradients_are_finite_at_special_points_and_match_differences():
    tau = [0, 3.3, *resonant_tau_us(20, 30, 400, np.arange(3)), 1e3 / (4 * 400 * CARBON)]
    experiment = Experiment(tau, [16, 7, 16, 7, 32, 2], 400)
    precession = single_precision(Precession.of(experiment, CARBON))
    slope = jax.jit(jax.jacrev(lambda spin: depth(Nucleus(spin[0], spin[1]), precession)))
    for spin in ([0, 0], [20, 0], [-400 * CARBON, 0], [-400 * CARBON, 10]):
        assert np.isfinite(slope(np.float32(spin))).all()
    spin, steps = np.array([20.0, 30.0]), 1e-4 * np.eye(2)
    change = dip_depths(experiment, *(spin + steps).T) - dip_depths(experiment, *(spin - steps).T)
    np.testing.assert_allclose(slope(np.float32(spin)), change.T / 2e-4, atol=1e-5)


@settings(max_examples=30)
@given(st.floats(-0.01, 0.01), st.floats(-0.05, 0.05), st.sampled_from([CARBON, SILICON]))
def test_shifted_precession_is_that_of_the_shifted_experiment(field_shift, delay_us, gamma):
    tau, field = np.linspace(1, 20, 50), np.resize([403.0, 100.0], 50)
    shifted = Precession.of(Experiment(tau, 32, field), gamma).shifted(field_shift, delay_us / 1e3)
    expected = dip_depths(Experiment(tau + delay_us, 32, field * (1 + field_shift)), 25, 40, gamma)
    np.testing.assert_allclose(depth(Nucleus(25.0, 40.0), shifted), expected[0], atol=1e-9)
