"""Several tries at once for the parameters of one factor, in one trace.

A factor that the data hardly see has a posterior far from Gaussian, which a Gauss–Newton step
crosses slowly. And a fresh narrow dip seldom falls on a feature of the trace.

A centre is drawn about the present values z, and each try about that centre, both by
z → ρz + √(1 − ρ²)ξ. That keeps the standard normal prior, so z and the tries are exchangeable. A
try also scales the amplitude by the g that keeps the trace's mean level, and so has the weight
w = L^β · prior(amplitude) · g. One is chosen by weight, and accepted with the ratio
(W − w(z)) / (W − w(try)), where W is the sum over z and the tries.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from hmcjax.mcmc.engine import Context, Move, Proposal, State, uniform_index
from hmcjax.model.priors import first_past
from hmcjax.model.spin_model import Cache, Params, Sharp, SpinModel

_TRIES = 8


def jumping_factors(model: SpinModel) -> dict[str, int]:
    """For each inferred parameter of a factor, that factor's number."""
    numbered = enumerate(model.response.factors)
    return {name: n for n, own in numbered for name in own.names if name in model.nuisance.inferred}


def _tries(
    old: Float[Array, "name trace"], factor_of: np.ndarray, uniform: Array
) -> Float[Array, "try name trace"]:
    """Steps of one parameter, or fresh values of it and of some others of its factor."""
    (names, traces), by_name = old.shape, uniform[3:].reshape(-1, len(old), 1)
    size = jnp.minimum(1.0, 10 ** (3 - 6 * uniform[0]))
    chosen = jnp.arange(names)[:, None] == uniform_index(uniform[1], names)
    fellows = (chosen & (factor_of[:, None] == factor_of)).any(axis=0)[:, None]
    chosen |= fellows & (size == 1) & (by_name[0] < 0.7)
    size *= chosen & (jnp.arange(traces) == uniform_index(uniform[2], traces))
    keep, kicks = jnp.sqrt(1 - size**2), size * ndtri(by_name[1:])
    return keep * (keep * old + kicks[0]) + kicks[1:]


def _kept_level(
    model: SpinModel, cache: Cache, gain: Array
) -> tuple[Float[Array, " trace"], Array]:
    """The factor g on each amplitude that keeps the mean level, and the log Jacobian of that."""
    data, nuisance = model.data, model.nuisance
    level = (data.weight * model.product.value(cache.total)) ** 2
    growth = data.per_trace(level * cache.gain) / data.per_trace(level * gain)
    growth = jnp.where(nuisance.spread["amplitude"] > 0, growth, 1.0)
    return growth, jnp.log(growth).sum()


def _log_prior(params: Params, names: Iterable[str]) -> Array:
    return -0.5 * sum((jnp.sum(params[n] ** 2) for n in names if n in params), jnp.zeros(()))


class FactorJump(Move):
    """Half of the jumps are to fresh values from the prior."""

    def uniforms(self, target: SpinModel) -> int:
        return 4 + (2 + _TRIES) * len(jumping_factors(target))

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        factors, params, cache = jumping_factors(target), state.point.params, state.cache

        def tried(values: Array) -> tuple[Params, Array, Array, Array]:
            own = dict(zip(factors, values, strict=True))
            sharp, log_weight = target.sharp({**params, **own}), jnp.zeros(())
            gain = target.readout({**params, **own}, sharp)[0]
            if "amplitude" in params:
                growth, log_weight = _kept_level(target, cache, gain)
                gain *= target.data.per_point(growth)
                own["amplitude"] = target.nuisance.rescaled(params, growth, 0 * growth)["amplitude"]
                log_weight += _log_prior(own, ["amplitude"]) - _log_prior(params, ["amplitude"])
            fit = target.log_likelihood(params, cache._replace(gain=gain))
            better = context.beta * (fit - state.log_likelihood)
            return own, sharp, better, log_weight + better

        old = jnp.stack([params[name] for name in factors])
        tries = _tries(old, np.array(list(factors.values())), context.uniform[1:])
        *options, log_weights = jax.vmap(tried)(tries)
        log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
        best = jnp.maximum(log_weights.max(), 0.0)
        weights = jnp.exp(log_weights - best)
        pick = first_past(weights, context.uniform[0])
        rivals = jnp.where(jnp.arange(_TRIES) == pick, jnp.exp(-best), weights).sum()
        new, sharp, better = jax.tree.map(lambda leaf: leaf[pick], options)
        # The engine will add the changes of the prior and the likelihood, which the weights hold.
        log_ratio = jnp.log(weights.sum() / rivals) - better
        log_ratio += _log_prior(params, new) - _log_prior(new, new)
        return Proposal(state.point.with_params(**new), log_ratio, touched=(), hint=Sharp(sharp))
