"""Plans follow the levels, the tilt, the splittings and the host nitrogen."""

from dataclasses import replace

import numpy as np
import pytest
from analysis.made_up import NOISE, SHAPE, TRUE, posterior, spin, trace

import hmcjax
from hmcjax.commands import cli
from hmcjax.physics.coherence import coherence
from hmcjax.physics.signal import frame_draws
from hmcjax.physics.trace import Experiment
from hmcjax.planning.belief import Belief

SITES = hmcjax.diamond(min_khz=40, radius_ang=8)
LAB = {"fields_gauss": 311, "pulses": 8, "max_tau_us": 20, "points": 12}


def one_sure_spin(couplings=TRUE[0], fitted=None, **draws):
    slots = [spin(np.random.default_rng(0), couplings, spread=0)]
    made = posterior(slots, sites=SITES, traces=(fitted or trace(),))
    added = {name: np.full((*SHAPE, 1), value) for name, value in draws.items()}
    return replace(made, draws=made.draws | added)


def test_a_plan_for_other_levels_beats_one_for_the_default_levels_there():
    rivals = np.array([[30.0, 12.0], [30.4, 12.0]])
    either = rivals[np.random.default_rng(0).integers(2, size=(*SHAPE, 1))]
    fit = posterior([either], sites=hmcjax.Sites.from_couplings(*rivals.T), couplings="table")

    def apart(plan):
        points = Experiment(plan.tau_us, plan.pulses, plan.field_gauss, levels=(0.5, 1.5))
        return np.sum((coherence(points, *rivals[0]) - coherence(points, *rivals[1])) ** 2)

    assert apart(hmcjax.design(fit, levels=(0.5, 1.5), **LAB)) > 5 * apart(
        hmcjax.design(fit, **LAB)
    )


@pytest.mark.parametrize(
    ("measured", "columns"),
    [
        ({"levels": (-0.5, 0.5)}, ["level_a", "level_b"]),
        ({"tilt_deg": 12.5}, ["tilt_deg"]),
        ({"transition": 1, "tilt_deg": 3}, ["level_a", "level_b", "tilt_deg"]),
    ],
)
def test_a_plan_keeps_the_fitted_levels_and_tilt_through_its_file(measured, columns, tmp_path):
    fitted = hmcjax.Trace([1, 2], [0.9, 0.8], pulses=16, field_gauss=311, **measured)
    plan = hmcjax.design(one_sure_spin(fitted=fitted), **LAB)
    assert list(plan.table())[3:] == columns
    path = plan.save(plan.save(tmp_path / "plan.csv"))
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([f"{header},signal", *(f"{row},0.5" for row in rows)]))
    read = hmcjax.read_trace(path, transition=measured.get("transition"))
    assert (read.levels == fitted.levels[0]).all() and (read.tilt_deg == fitted.tilt_deg[0]).all()
    with pytest.raises(hmcjax.InputError, match="not a plan"):
        plan.save(path)


def test_the_expected_dips_are_those_of_a_simulation_with_all_the_physics():
    site = int(np.argmax(SITES.a_perp_khz < 60))
    tensor, couplings = SITES.tensor_khz[[site]], (SITES.a_par_khz[site], SITES.a_perp_khz[site])
    bath = hmcjax.Bath(*couplings, splitting_hz=476, width_hz=40, tensor_khz=tensor)
    nitrogen = {"n15_a_par_khz": 3030.0, "n15_tilt_error_deg": 0.0}
    setup = {"pulses": 128, "field_gauss": 200, "tilt_deg": 10, "azimuth_deg": 70, "noise": 1e-9}
    setup |= {"tau_us": np.linspace(5, 20, 300), "offset": 0, "amplitude": 1}
    alone, whole = hmcjax.simulate(bath, **setup), hmcjax.simulate(bath, factors=nitrogen, **setup)
    frame = {name: values[0] for name, values in frame_draws(tensor).items()}
    lines = {"splitting_hz": 476, "width_hz": 40, "azimuth_deg": 70}
    fit = one_sure_spin(couplings, whole, **lines, **frame, **nitrogen)

    belief = Belief.of_posterior(fit, 0, np.random.default_rng(0), tilted=True)
    belief = replace(belief, amplitude=NOISE, noise=NOISE, decay_us=np.array([np.inf]))
    assert np.abs(whole.signal - alone.signal).max() > 0.1
    np.testing.assert_allclose(belief.sensitivity(whole)[1], whole.signal**2, atol=1e-4)
    # A spin that is in every draw has no variance of its own, so it is added as one that may be.
    fit.draws["a_par_khz"][0] = np.nan
    belief = Belief.of_posterior(fit, 0, np.random.default_rng(0), tilted=True)
    (drawn,) = np.flatnonzero(belief.candidates[:, 3])
    np.testing.assert_allclose(1 - belief.depths(whole)[drawn], alone.signal, atol=1e-4)


def test_the_command_takes_levels_and_a_tilt(tmp_path, capsys):
    out = tmp_path / "plan.csv"
    common = f"design --points 5 --fields 311 --pulses 8 --max-tau 9 --no-cache --out {out}".split()
    assert cli.main([*common, "--min-khz", "60", "--levels", "-1,+1", "--tilt-deg", "4"]) == 0
    assert "m_s = −1, +1, in a field tilted by 4°" in capsys.readouterr().out
    assert out.read_text().splitlines()[1].endswith(",8,311,-1,1,4")
