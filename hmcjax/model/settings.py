"""The settings of a fit, checked before anything compiles.

Each is defined once, as a field of `Settings`. The keywords and the help of `recover`, the options
of the command line and the record in a saved run are all made from those fields.
"""

from __future__ import annotations

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.engine import require_whole
from hmcjax.model import setting_checks as checks
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.sites import Isotope

NUISANCE = ("offset", "amplitude", "decay_us", "stretch", "bath_strength", "noise", "dof")
# None: inferred. A number, or a list with one for each trace: fixed. A dict with `centre` and
# `spread`: inferred under that prior, which is Gaussian in the logarithm for positive parameters.
Choice = float | Sequence[float] | dict[str, float] | None
MODEL, INFERRED, LENGTH = "the model", "inferred unless given", "the run"

PAPER_DEFAULTS: dict[str, Any] = {
    "couplings": "table",
    "capacity": 50,
    "ensembles": 5,
    "offset": 0.5,
    "amplitude": 0.5,
    "stretch": 1.0,
    "bath_strength": 0.0,
    "noise": math.sqrt(0.1),
    "dof": math.inf,
}


class Definition(NamedTuple):
    """One setting, as the help and the command line need it.

    Attributes:
        name: The keyword.
        type: Its annotation, as text.
        default: Its value if it is not given.
        group: `MODEL`, `INFERRED` or `LENGTH`.
        meaning: What it does, with its unit. If the default is None, also what that stands for.
        placeholder: What stands for its value on the command line.
        choices: The words that it takes, if it takes words.
        check: Raises `InputError` for a bad value.
    """

    name: str
    type: str
    default: Any
    group: str
    meaning: str
    placeholder: str | None
    choices: tuple[str, ...]
    check: checks.Check

    @property
    def help(self) -> str:
        """The meaning and the default, as sentences."""
        default = f"{self.default:g}" if isinstance(self.default, float) else self.default
        return self.meaning if default is None else f"{self.meaning} Default: {default}."


def _setting(
    default: Any,
    meaning: str,
    *,
    group: str = MODEL,
    placeholder: str | None = None,
    choices: tuple[str, ...] = (),
    check: checks.Check | None = None,
) -> Any:
    about = {"group": group, "meaning": meaning, "placeholder": placeholder, "choices": choices}
    return field(default=default, metadata={**about, "check": check or checks.one_of(*choices)})


def _inferred(meaning: str, placeholder: str, check: checks.Check) -> Any:
    return _setting(None, meaning, group=INFERRED, placeholder=placeholder, check=check)


_COUNT = partial(require_whole, least=1)
_DEVIATION = checks.within(0, 1e6, "a standard deviation, zero or more")
_FINITE = checks.number_or_prior("finite", np.isfinite)
_POSITIVE = checks.number_or_prior("finite and above zero", lambda x: x > 0)


@dataclass(frozen=True, eq=False)
class Settings:
    """The settings of a fit. Build them with `of`, which knows the preset's defaults."""

    couplings: str = _setting(
        "relaxed",
        "What a spin's hyperfine couplings may be: 'table' pins them to those of a site, 'relaxed' "
        "lets them move around those, and 'free' uses no lattice.",
        choices=("table", "relaxed", "free"),
    )
    splittings: bool | None = _setting(
        None,
        "Give each spin's line the splitting and the width that other nuclei cause. Default: on, "
        "except with table couplings, which cannot have them.",
        check=checks.switch,
    )
    nitrogen: str | int | None = _setting(
        None,
        "The isotope of the defect's own nitrogen nucleus: 14, 15 or 'none'. Default: 14 for an NV "
        "centre in diamond, and none for other defects or with table couplings.",
        choices=("14", "15", "none"),
    )
    capacity: int = _setting(
        96,
        "The most spins that a draw can hold, beside the known ones.",
        placeholder="N",
        check=_COUNT,
    )
    count_prior: str = _setting(
        "uniform",
        "The prior on the number of spins: 'uniform', or 'binomial' for sites that are filled at "
        "their isotope's abundance.",
        choices=("uniform", "binomial"),
    )
    known: ReferenceSpins | None = _setting(
        None,
        "A list of spins that are always present. Those with errors move within them. Default: "
        "none.",
        placeholder="FILE",
        check=checks.spin_list,
    )
    field_uncertainty_gauss: float = _setting(
        0.0,
        "Above zero, the field is inferred, with this prior standard deviation in gauss.",
        placeholder="GAUSS",
        check=_DEVIATION,
    )
    delay_uncertainty_us: float = _setting(
        0.0,
        "Above zero, a delay added to every tau is inferred, with this prior standard deviation "
        "in microseconds.",
        placeholder="US",
        check=_DEVIATION,
    )
    wasserstein: float = _setting(
        0.0,
        "The weight of the Wasserstein term in the likelihood, from 0 to 1. Above 0 the "
        "probabilities are not calibrated.",
        placeholder="ZETA",
        check=checks.within(0, 1, "the weight ζ, from 0 to 1"),
    )
    preset: str | None = _setting(
        None,
        "'paper' runs the paper's model and sampler, with its flat likelihood and fixed readout. "
        "It brings its own defaults. Default: no preset.",
        choices=("paper",),
    )
    walk_radius_ang: float = _setting(
        5.0,
        "The reach of the paper's step between sites, in angstrom.",
        placeholder="ANG",
        check=checks.within(1e-6, 1e6, "above zero"),
    )

    offset: Choice = _inferred(
        "The signal at no coherence, in the signal's unit.", "VALUE", _FINITE
    )
    amplitude: Choice = _inferred(
        "The signal's change from no coherence to full coherence.", "VALUE", checks.amplitude
    )
    decay_us: Choice = _inferred(
        "The tau at which the envelope has fallen to 1/e, in microseconds. inf is no decay.",
        "US",
        checks.number_or_prior("above zero (inf for no decay)", lambda x: x > 0, math.inf),
    )
    stretch: Choice = _inferred("The envelope's exponent.", "VALUE", _POSITIVE)
    bath_strength: Choice = _inferred(
        "The depth of the distant bath's dips, where 1 is that of the sites' abundance.",
        "VALUE",
        checks.number_or_prior("zero or more", lambda x: x > 0, 0.0),
    )
    noise: Choice = _inferred(
        "The standard deviation of a point, or of one with the median error bar, in the signal's "
        "unit.",
        "SIGMA",
        _POSITIVE,
    )
    dof: Choice = _inferred(
        "The degrees of freedom of Student's t noise. inf is Gaussian noise, which is the default "
        "if the noise is fixed or the Wasserstein term is used.",
        "VALUE",
        checks.number_or_prior("above 2 (inf for Gaussian noise)", lambda x: x > 2, math.inf),
    )
    correlation: Choice = _inferred(
        "The share of a point's residual that carries over to the next τ, so that a smooth misfit "
        "does not count as many independent points. It is 0 by default if noise or dof is given, "
        "with table couplings, and with the Wasserstein term.",
        "VALUE",
        checks.number_or_prior("between -1 and 1", lambda x: abs(x) < 1),
    )
    azimuth_deg: Choice = _inferred(
        "The direction of a tilted field around the defect's axis, in degrees from the sites' x "
        "axis. It has no effect without a tilt.",
        "DEGREES",
        _FINITE,
    )

    effort: float = _setting(
        1.0,
        "Multiplies the length of the warm-up, and the cap on the sampling that follows.",
        group=LENGTH,
        placeholder="FACTOR",
        check=checks.within(1e-6, 1e6, "above zero: it multiplies the run's length"),
    )
    draws: int | None = _setting(
        None,
        "The number of draws that each ensemble keeps after warm-up. Default: sample until "
        "converged or until the cap, and with table couplings for a set length.",
        group=LENGTH,
        placeholder="N",
        check=_COUNT,
    )
    ensembles: int | None = _setting(
        None,
        "The number of independent runs, whose agreement is the test of convergence. Default: "
        "what suits the devices, and at least 6: or 4 on a long sequence, and 2 on a table.",
        group=LENGTH,
        placeholder="N",
        check=_COUNT,
    )

    @classmethod
    def of(cls, **options: Any) -> Settings:
        """Checked settings. None stands for the default, which may depend on the preset."""
        names = [setting.name for setting in DEFINITIONS]
        for name in options.keys() - names:
            close = difflib.get_close_matches(name, names, 1)
            hint = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(names)}."
            raise InputError(f"There is no setting called {name}. {hint}")
        given = {name: value for name, value in options.items() if value is not None}
        return cls(**{**(PAPER_DEFAULTS if given.get("preset") == "paper" else {}), **given})

    def __post_init__(self) -> None:
        if isinstance(self.nitrogen, int | np.integer | str):
            object.__setattr__(self, "nitrogen", str(self.nitrogen).lower())
        if isinstance(self.splittings, np.bool_):
            object.__setattr__(self, "splittings", bool(self.splittings))
        for setting in DEFINITIONS:
            if (value := getattr(self, setting.name)) is not None or setting.default is not None:
                setting.check(setting.name, value)
        if self.wasserstein == 1 and not self.fixes("noise"):
            raise InputError("With wasserstein=1 nothing measures the noise. Give noise as well.")
        if self.wasserstein and self.heavy_tailed:
            raise InputError("The Wasserstein term mixes with Gaussian noise only. Leave dof out.")
        if self.preset == "paper":
            self._check_paper()
        if self.splittings and self.couplings == "table":
            raise InputError(
                "splittings need couplings that can move, but they are pinned to the table. Leave "
                "splittings out, or use 'relaxed' couplings."
            )

    def _check_paper(self) -> None:
        if self.couplings != "table":
            raise InputError(
                f"The paper preset pins couplings to the table, but couplings is "
                f"{self.couplings!r}. Leave out one of the two."
            )
        if self.nitrogen not in (None, "none"):
            raise InputError(
                f"The paper's model has no host nitrogen, but nitrogen is {self.nitrogen}. Leave "
                "out nitrogen or the preset."
            )
        inferred = [name for name, value in vars(self).items() if isinstance(value, dict)]
        if inferred or self.refines_axis:
            raise InputError(
                "The paper preset infers only the spins and the decay. Leave it out to infer "
                f"{inferred[0] if inferred else 'the field or the timing'}."
            )

    def fixes(self, name: str) -> bool:
        """Whether this parameter is given as a number, and so is not inferred."""
        choice = getattr(self, name)
        return choice is not None and not isinstance(choice, dict)

    @property
    def refines_axis(self) -> bool:
        """Whether the field or the timing is inferred."""
        return self.field_uncertainty_gauss > 0 or self.delay_uncertainty_us > 0

    @property
    def heavy_tailed(self) -> bool:
        """Student's t goes with inferred noise: a stated noise means Gaussian noise."""
        if self.dof is None:
            return not self.fixes("noise") and not self.wasserstein
        return isinstance(self.dof, dict) or bool(np.isfinite(np.asarray(self.dof, float)).any())

    def as_json(self) -> dict[str, Any]:
        """Plain values, from which `from_json` builds the same settings."""
        values = {setting.name: getattr(self, setting.name) for setting in DEFINITIONS}
        if (known := self.known) is not None:
            columns = ("a_par_khz", "a_perp_khz", "a_par_err", "a_perp_err")
            values["known"] = {
                **{name: getattr(known, name) for name in columns},
                "label": list(known.label),
                "isotope": [known.isotopes[kind].name for kind in known.isotope],
            }

        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: plain(entry) for key, entry in value.items()}
            return np.asarray(value).tolist()

        return plain(values)

    @classmethod
    def from_json(cls, values: dict[str, Any], isotopes: Sequence[Isotope]) -> Settings:
        """Keys that are no setting are ignored. `isotopes` are those of the sites."""
        options = {setting.name: values.get(setting.name) for setting in DEFINITIONS}
        if (known := options["known"]) is not None:
            by_name = {isotope.name: isotope for isotope in isotopes}
            kinds = [by_name[name] for name in known["isotope"]]
            options["known"] = ReferenceSpins(**{**known, "isotope": kinds})
        return cls.of(**options)


DEFINITIONS = tuple(
    Definition(entry.name, str(entry.type), entry.default, **entry.metadata)
    for entry in fields(Settings)
)
