"""Spins that are always present, with couplings that move within their error bars."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from hmcjax.mcmc import Distribution, Normal
from hmcjax.mcmc.engine import Item
from hmcjax.model.lines import LINES, LinePrior
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.precession import Nucleus
from hmcjax.physics.sites import Sites, find_isotope

KNOWN = "known"
_LARGEST_Z = 5.0  # beyond it, a normal variable's quantile rounds to 0 or 1 in float32


class KnownSpins(eqx.Module):
    """The parameter `KNOWN` is standard normal. Its first two columns give the couplings as
    centre + spread·z. With splittings, two more give those as quantiles of their prior."""

    centre: Float[Array, "spin 2"]
    spread: Float[Array, "spin 2"]
    isotope: Int[Array, " spin"]
    line_prior: LinePrior | None

    @classmethod
    def of(cls, known: ReferenceSpins, sites: Sites, lines: LinePrior | None) -> "KnownSpins":
        kinds = [find_isotope(kind.name, sites.isotopes) for kind in known.isotopes]
        isotope = np.array([sites.isotopes.index(kind) for kind in kinds])[known.isotope]
        given = known.a_par_err, known.a_perp_err
        errors = np.stack([np.zeros(len(known)) if e is None else e for e in given], axis=1)
        centre = np.stack([known.a_par_khz, known.a_perp_khz], axis=1)
        return cls(centre, np.nan_to_num(errors), isotope, lines)  # type: ignore[arg-type]

    @property
    def priors(self) -> dict[str, Distribution]:
        if self.line_prior is None and not np.any(self.spread):
            return {}
        return {KNOWN: Normal(np.zeros((len(self.centre), 2 if self.line_prior is None else 4)), 1)}

    def couplings(self, params: Mapping[str, Any]) -> Any:
        return self.centre + self.spread * (params[KNOWN][..., :2] if KNOWN in params else 0.0)

    def lines(self, z: Float[Array, " 4"], isotope: Array) -> Item:
        assert self.line_prior is not None
        return self.line_prior.draw(isotope, ndtr(jnp.clip(z[2:], -_LARGEST_Z, _LARGEST_Z)))

    def nucleus(self, params: Mapping[str, Any], index: Int[Array, ""]) -> Nucleus:
        a_par, a_perp = self.couplings(params)[index]
        if self.line_prior is None:
            return Nucleus(a_par, a_perp)
        lines = self.lines(params[KNOWN][index], self.isotope[index])
        return Nucleus(a_par, a_perp, jnp.exp(lines[LINES[0]]), jnp.exp(lines[LINES[1]]))
