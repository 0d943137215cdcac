"""The options of a fit, checked before anything compiles."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.run import require_whole
from hmcjax.physics.known import ReferenceSpins

NUISANCE = ("offset", "amplitude", "decay_us", "stretch", "bath_strength", "noise", "dof")
# None: inferred. A number, or a list with one for each trace: fixed. A dict with `centre` and
# `spread`: inferred under that prior, which is Gaussian in the logarithm for positive parameters.
Choice = float | Sequence[float] | dict[str, float] | None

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


def _one_of(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    if not isinstance(value, str | None) or value not in allowed:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, allowed))}.")


def _within(name: str, value: Any, low: float, high: float, meaning: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} is {value!r}, but must be {meaning}.")


def _check_nuisance(name: str, choice: Choice) -> None:
    if choice is None:
        return
    values: Any = choice
    if isinstance(choice, dict):
        if set(choice) != {"centre", "spread"}:
            raise InputError(f"A prior for {name} needs the keys 'centre' and 'spread': {choice}.")
        _within(f"The spread of {name}", choice["spread"], 1e-12, 1e30, "finite and above zero")
        values = choice["centre"]
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {choice!r}, but must be a number, or None to infer it."
        ) from None
    fixed, finite = not isinstance(choice, dict), np.isfinite(array)
    allowed, rule = {
        "offset": (finite, "finite"),
        "amplitude": (finite & ((array != 0) | (not fixed)), "finite and not zero"),
        "decay_us": ((array > 0) & (finite | fixed), "above zero (inf for no decay)"),
        "bath_strength": (finite & ((array > 0) | (fixed & (array == 0))), "zero or more"),
        "dof": ((array > 2) & (finite | fixed), "above 2 (inf for Gaussian noise)"),
    }.get(name, (finite & (array > 0), "finite and above zero"))
    if isinstance(values, bool) or array.ndim != 1 or array.size == 0 or not allowed.all():
        raise InputError(f"{name} is {choice!r}, but must be {rule}, or None to infer it.")


@dataclass(frozen=True, eq=False)
class Settings:
    """The keywords of `recover`, which describes them. Build with `of`."""

    couplings: str = "relaxed"
    preset: str | None = None
    wasserstein: float = 0.0
    capacity: int = 96
    count_prior: str = "uniform"
    known: ReferenceSpins | None = None
    offset: Choice = None
    amplitude: Choice = None
    decay_us: Choice = None
    stretch: Choice = None
    bath_strength: Choice = None
    noise: Choice = None
    dof: Choice = None
    field_uncertainty_gauss: float = 0.0
    delay_uncertainty_us: float = 0.0
    effort: float = 1.0
    draws: int | None = None
    ensembles: int | None = None
    walk_radius_ang: float = 5.0
    nitrogen: str | int | None = None
    azimuth_deg: Choice = None
    splittings: bool | None = None

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """None stands for the default, which may depend on the preset."""
        names = [field.name for field in fields(cls)]
        for name in options.keys() - names:
            close = difflib.get_close_matches(name, names, 1)
            hint = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(names)}."
            raise InputError(f"There is no setting called {name}. {hint}")
        given = {name: value for name, value in options.items() if value is not None}
        return cls(**{**(PAPER_DEFAULTS if given.get("preset") == "paper" else {}), **given})

    def __post_init__(self) -> None:
        _one_of("couplings", self.couplings, ("table", "relaxed", "free"))
        _one_of("preset", self.preset, (None, "paper"))
        _one_of("count_prior", self.count_prior, ("uniform", "binomial"))
        _within("wasserstein", self.wasserstein, 0, 1, "the weight ζ, from 0 to 1")
        _within("effort", self.effort, 1e-6, 1e6, "above zero: it multiplies the run's length")
        _within("walk_radius_ang", self.walk_radius_ang, 1e-6, 1e6, "above zero")
        for name in ("field_uncertainty_gauss", "delay_uncertainty_us"):
            _within(name, getattr(self, name), 0, 1e6, "a standard deviation, zero or more")
        for name in ("capacity", "draws", "ensembles"):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), 1)
        for name in NUISANCE:
            _check_nuisance(name, getattr(self, name))
        if self.known is not None and not isinstance(self.known, ReferenceSpins):
            raise InputError(
                f"known is a {type(self.known).__name__}. Give ReferenceSpins, or read_spins(file)."
            )
        if self.wasserstein == 1 and not self.fixes("noise"):
            raise InputError("With wasserstein=1 nothing measures the noise. Give noise as well.")
        if self.wasserstein and self.heavy_tailed:
            raise InputError("The Wasserstein term mixes with Gaussian noise only. Leave dof out.")
        if self.preset == "paper":
            self._check_paper()

    def _check_paper(self) -> None:
        if self.couplings != "table":
            raise InputError(
                f"The paper preset pins couplings to the table, but couplings is "
                f"{self.couplings!r}. Leave out one of the two."
            )
        inferred = [n for n in NUISANCE if isinstance(getattr(self, n), dict)]
        if inferred or self.refines_axis:
            raise InputError(
                "The paper preset infers only the spins and the decay. Leave it out to infer "
                f"{inferred[0] if inferred else 'the field or the timing'}."
            )

    def fixes(self, name: str) -> bool:
        choice = getattr(self, name)
        return choice is not None and not isinstance(choice, dict)

    @property
    def refines_axis(self) -> bool:
        return self.field_uncertainty_gauss > 0 or self.delay_uncertainty_us > 0

    @property
    def heavy_tailed(self) -> bool:
        """Student's t goes with inferred noise: a stated noise means Gaussian noise."""
        if self.dof is None:
            return not self.fixes("noise") and not self.wasserstein
        return isinstance(self.dof, dict) or bool(np.isfinite(np.asarray(self.dof, float)).any())

    def as_json(self) -> dict[str, Any]:
        """Plain values, from which `from_json` builds the same settings."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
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
    def from_json(cls, values: dict[str, Any], isotopes: Sequence[Any]) -> "Settings":
        """Keys that are no setting are ignored. `isotopes` are those of the sites."""
        options = {field.name: values.get(field.name) for field in fields(cls)}
        if (known := options["known"]) is not None:
            by_name = {isotope.name: isotope for isotope in isotopes}
            kinds = [by_name[name] for name in known["isotope"]]
            options["known"] = ReferenceSpins(**{**known, "isotope": kinds})
        return cls.of(**options)
