"""The forward model and the generated lattices against PyCCE at CCE-1. Run pycce_check.sh.

`export FILE` runs where PyCCE is installed. It builds each crystal, its point-dipole tensors and
the coherence of a random bath without hmcjax. `compare FILE` runs where hmcjax is installed.
"""

import argparse
import itertools
import sys
from typing import Any

import numpy as np

HOSTS = ("diamond", "SiC hh", "SiC kk")
GAMMA_KHZ_PER_GAUSS = {"13C": 1.07084, "29Si": -0.84655}
# (pulses, field in gauss, transition)
SETTINGS = ((1, 311, -1), (3, 40, 1), (16, 311, -1), (32, 403, 1), (256, 403, -1))
CASES = tuple(itertools.product(HOSTS, range(len(SETTINGS))))
TAU_US = np.linspace(0.1, 20, 200)
RADIUS_ANG = 14.0
SPINS_PER_ISOTOPE = 6
COHERENCE_LIMIT, COUPLING_LIMIT, POSITION_LIMIT_ANG = 1e-8, 1e-3, 1e-3


def crystal(host: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Isotope names, positions and the dipole's height, from ASE's space groups."""
    from ase.spacegroup import crystal as from_space_group

    if host == "diamond":
        atoms = from_space_group("C", [(0, 0, 0)], spacegroup=227, cellpar=3.567, size=(14,) * 3)
        axes = np.array([[-1, 1, 0], [-1, -1, 2], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])
        position = (atoms.positions - 7 * 3.567) @ axes.T * [-1, -1, 1]
        vacancy_z, dipole_z, bond = -1.702, -2.19, 3.567 * 3**0.5 / 4
    else:
        basis = [(0, 0, 0), (1 / 3, 2 / 3, 1 / 4), (0, 0, 3 / 16), (1 / 3, 2 / 3, 7 / 16)]
        cell = [3.073, 3.073, 10.053, 90, 90, 120]
        symbols = ["Si", "Si", "C", "C"]
        atoms = from_space_group(symbols, basis, spacegroup=186, cellpar=cell, size=(16, 16, 6))
        # The layer on the screw axis has unlike neighbours above and below: it is the cubic one.
        position = atoms.positions - (np.array(basis[host == "SiC hh"]) + [8, 8, 3]) @ (
            atoms.cell.array / [[16], [16], [6]]
        )
        bond = 3 * cell[2] / 16
        vacancy_z, dipole_z = 0.0, -bond / 3
    # Turn the crystal about z, if need be, so that one of the vacancy's neighbours is on −y.
    if np.linalg.norm(position - [0, -bond * 8**0.5 / 3, -bond / 3], axis=1).min() > 0.1:
        position = position * [-1, -1, 1]
    keep = np.linalg.norm(position - [0, 0, bond / 2], axis=1) > 0.6 * bond
    position = position + [0, 0, vacancy_z]
    keep &= np.linalg.norm(position - [0, 0, dipole_z], axis=1) < RADIUS_ANG
    names = np.where(atoms.symbols == "C", "13C", "29Si")
    return names[keep], position[keep], dipole_z


def export(path: str) -> None:
    import pycce

    saved: dict[str, Any] = {}
    random = np.random.default_rng(0)
    for host in HOSTS:
        names, position, dipole_z = crystal(host)
        lattice = pycce.BathArray(names=names, ca=position)
        # 256 pulses would magnify the last digit of γ, so both codes get the same value.
        for name, gamma in GAMMA_KHZ_PER_GAUSS.items():
            lattice.types[name] = pycce.SpinType(name, 0.5, 2 * np.pi * gamma)
        lattice.from_point_dipole([0, 0, dipole_z])
        strength = np.linalg.norm(lattice.A[:, 2], axis=1)
        usable = (strength > 10) & (strength < 200)
        pools = [np.flatnonzero(usable & (names == name)) for name in np.unique(names)]
        chosen = np.concatenate([random.choice(p, SPINS_PER_ISOTOPE, replace=False) for p in pools])
        saved[f"{host} lattice"], saved[f"{host} chosen"] = np.asarray(lattice), chosen
        for index, (pulses, field, transition) in enumerate(SETTINGS):
            levels = np.eye(3)  # m_s = +1, 0, −1
            centre = pycce.CenterArray(
                spin=1, position=[0, 0, dipole_z], alpha=levels[1], beta=levels[1 - transition]
            )
            simulator = pycce.Simulator(
                centre, bath=lattice[chosen], r_bath=2 * RADIUS_ANG, r_dipole=1, order=1
            )
            signal = simulator.compute(
                TAU_US * 1e-3, pulses=pulses, magnetic_field=field, as_delay=True, method="cce"
            )
            saved[f"{host} {index}"] = np.asarray(signal)
    np.savez(path, **saved)


def compare(path: str) -> bool:
    from scipy.spatial import KDTree

    from hmcjax.physics.coherence import coherence
    from hmcjax.physics.lattices import diamond, silicon_carbide
    from hmcjax.physics.sites import Sites
    from hmcjax.physics.trace import Experiment

    saved, agrees = np.load(path), True
    print("host      sites  position (Å)  coupling (relative)")
    for host in HOSTS:
        theirs = Sites.from_bath_array(saved[f"{host} lattice"])
        ours = diamond() if host == "diamond" else silicon_carbide(divacancy=host[-2:])
        distance, twin = KDTree(ours.position_ang).query(theirs.position_ang)
        error = np.hypot(
            ours.a_par_khz[twin] - theirs.a_par_khz, ours.a_perp_khz[twin] - theirs.a_perp_khz
        ) / np.hypot(theirs.a_par_khz, theirs.a_perp_khz)
        print(f"{host:8}{len(theirs):7}{distance.max():14.1e}{error.max():21.1e}")
        agrees &= distance.max() < POSITION_LIMIT_ANG and error.max() < COUPLING_LIMIT

    print("\nhost     pulses  field (G)  m_s  largest error  with the sign of A∥ turned")
    for host, index in CASES:
        bath = Sites.from_bath_array(saved[f"{host} lattice"][saved[f"{host} chosen"]])
        pulses, field, transition = SETTINGS[index]
        experiment = Experiment(TAU_US, pulses, field, transition)
        right, wrong = (
            np.abs(
                coherence(experiment, a_par, bath.a_perp_khz, bath.gamma_khz_per_gauss)
                - saved[f"{host} {index}"]
            ).max()
            for a_par in (bath.a_par_khz, -bath.a_par_khz)
        )
        print(f"{host:8}{pulses:7}{field:11}{transition:+5}{right:15.1e}{wrong:28.2f}")
        agrees &= right < COHERENCE_LIMIT < wrong
    return bool(agrees)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=("export", "compare"))
    parser.add_argument("file")
    arguments = parser.parse_args()
    if arguments.step == "export":
        export(arguments.file)
    elif not compare(arguments.file):
        sys.exit("hmcjax and PyCCE disagree.")
