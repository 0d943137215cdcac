"""The checks of single settings. Each takes a setting's name and its value."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.physics.known import ReferenceSpins

Check = Callable[[str, Any], None]


def one_of(*allowed: str) -> Check:
    """A check that the value is one of these words."""

    def check(name: str, value: Any) -> None:
        if not isinstance(value, str) or value not in allowed:
            raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, allowed))}.")

    return check


def within(low: float, high: float, rule: str) -> Check:
    """A check that the value is a number from `low` to `high`. `rule` says so in words."""

    def check(name: str, value: Any) -> None:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not is_number or not low <= float(value) <= high:
            raise InputError(f"{name} is {value!r}, but must be {rule}.")

    return check


def switch(name: str, value: Any) -> None:
    """The value must be True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}, but must be True or False.")


def spin_list(name: str, value: Any) -> None:
    """The value must be `ReferenceSpins`."""
    if not isinstance(value, ReferenceSpins):
        raise InputError(
            f"{name} is a {type(value).__name__}. Give ReferenceSpins, or read_spins(file)."
        )


def number_or_prior(
    rule: str, allowed: Callable[[np.ndarray], np.ndarray], if_fixed: float | None = None
) -> Check:
    """A check of a number, a list of them, or a prior with a `centre` and a `spread`.

    Args:
        rule: The allowed values, in words.
        allowed: Says which finite values are allowed.
        if_fixed: A limiting value, such as inf, that can be fixed but cannot centre a prior.
    """

    def check(name: str, choice: Any) -> None:
        values, fixed = choice, not isinstance(choice, dict)
        if not fixed:
            if set(choice) != {"centre", "spread"}:
                raise InputError(
                    f"A prior for {name} needs the keys 'centre' and 'spread': {choice}."
                )
            within(1e-12, 1e30, "finite and above zero")(f"The spread of {name}", choice["spread"])
            values = choice["centre"]
        try:
            array = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError):
            raise InputError(
                f"{name} is {choice!r}, but must be a number, or None to infer it."
            ) from None
        usable = (np.isfinite(array) & allowed(array)) | (fixed & (array == if_fixed))
        if isinstance(values, bool) or array.ndim != 1 or array.size == 0 or not usable.all():
            raise InputError(f"{name} is {choice!r}, but must be {rule}, or None to infer it.")

    return check


def amplitude(name: str, choice: Any) -> None:
    """A prior may be centred on zero, but an amplitude fixed there would hide every spin."""
    is_prior = isinstance(choice, dict)
    number_or_prior("finite and not zero", lambda x: (x != 0) | is_prior)(name, choice)
