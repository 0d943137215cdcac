"""A model of two kinds of item, with SciPy priors and a joint term, known at every temperature.

Each value x has a Gamma or a Beta prior, and the likelihood is a product of powers and exponentials
of them. So each stays Gamma or Beta, and the counts can be enumerated. The joint term ties the two
counts together, and lowers the weights.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from exactness import mean_misfit, state_misfit
from mcmc.toy import BETAS, as_given
from scipy import special, stats

from hmcjax import mcmc
from hmcjax.mcmc.engine import Length, Point, Run, Slots

COUNTS = {"peaks": np.array([3.0, 2.0, 3.0, 3.0]), "steps": np.array([1.0, 2.0, 1.0])}
VALUES = {"peaks": ("weight", "place"), "steps": ("rise",)}
TIE, TOLL = 0.25, 0.2
LENGTH = Length(ensembles=400, warmup=10, draws=10, thin=6)


def exact(name, beta):
    return {
        "weight": stats.gamma(2 + beta, scale=1 / (1 + TOLL + 0.5 * beta)),
        "place": stats.beta(2 + 2 * beta, 3),
        "rise": stats.gamma(3, scale=1 / (2 + beta)),
        "rate": stats.gamma(3 + 2 * beta, scale=1 / (1 + 2 * beta)),
        "share": stats.beta(2 + 3 * beta, 2),
    }[name]


def peak(item, params, inputs):
    return jnp.log(item["weight"]) - 0.5 * item["weight"] + 2 * jnp.log(2.5 * item["place"])


def step(item, params, inputs):
    return 1 - item["rise"]


def finish(total, params, inputs):
    return total + 2 * jnp.log(params["rate"]) - 2 * params["rate"] + 3 * jnp.log(params["share"])


class Joint(eqx.Module):
    factor: float

    def __call__(self, point):
        peaks, steps = point.kinds["peaks"], point.kinds["steps"]
        weight = jnp.where(peaks.mask, peaks["weight"], 0).sum()
        return self.factor * (TIE * peaks.count * steps.count - TOLL * weight)


def model(joint=1.0):
    peaks = {"weight": stats.gamma(2), "place": stats.beta(2, 3)}
    return mcmc.Model(
        mcmc.Sum({"peaks": peak, "steps": step}, finish),
        0.0,
        as_given,
        params={"rate": stats.gamma(3), "share": stats.beta(2, 2)},
        kinds={
            "peaks": mcmc.Kind(peaks, count=COUNTS["peaks"]),
            "steps": mcmc.Kind({"rise": stats.gamma(3, scale=0.5)}, count=COUNTS["steps"]),
        },
        log_prior=Joint(joint),
    )


def masses(beta):
    """Prior × likelihood^β, integrated, for each number of peaks and of steps."""
    weight = special.gamma(2 + beta) / (1 + TOLL + 0.5 * beta) ** (2 + beta)
    place = 2.5 ** (2 * beta) * special.beta(2 + 2 * beta, 3) / special.beta(2, 3)
    rise = np.exp(beta) * (2 / (2 + beta)) ** 3
    rate = special.gamma(3 + 2 * beta) / 2 / (1 + 2 * beta) ** (3 + 2 * beta)
    share = special.beta(2 + 3 * beta, 2) / special.beta(2, 2)
    peaks, steps = np.ogrid[:4, :3]
    counts = np.outer(COUNTS["peaks"], COUNTS["steps"]) * np.exp(TIE * peaks * steps)
    return counts * (weight * place) ** peaks * rise**steps * rate * share


def exact_points(size):
    """Independent draws from each rung's target, as the starts of a Run."""
    rng, rungs = np.random.default_rng(1), []
    for beta in BETAS:
        mass, kinds = masses(beta), {}
        counts = np.divmod(rng.choice(mass.size, size, p=mass.ravel() / mass.sum()), 3)
        for kind, count in zip(VALUES, counts, strict=True):
            capacity = len(COUNTS[kind]) - 1
            values = {name: exact(name, beta).rvs((size, capacity), rng) for name in VALUES[kind]}
            rank = np.tile(np.arange(capacity, dtype=np.int32), (size, 1))
            kinds[kind] = Slots(values, rank, count.astype(np.int32))
        params = {name: exact(name, beta).rvs(size, rng) for name in ("rate", "share")}
        none = Slots({}, np.zeros((size, 1), np.int32), np.zeros(size, np.int32))
        rungs.append(Point(none, params, kinds))
    return jax.tree.map(lambda *x: np.stack(x, 1).reshape(-1, *x[0].shape[1:]), *rungs)


def misfit(point):
    """By rung: of the two counts together, and of two moments of each value's own quantile."""
    labels = 3 * point.kinds["peaks"].count + point.kinds["steps"].count
    shares = [masses(beta).ravel() / masses(beta).sum() for beta in BETAS]
    values = {name: (value[..., None], True) for name, value in point.params.items()}
    for slots in point.kinds.values():
        values |= {name: (value, slots.mask) for name, value in slots.values.items()}
    errors = []
    for name, (value, mask) in values.items():
        cdf = np.stack([exact(name, b).cdf(value[:, :, n]) for n, b in enumerate(BETAS)], 2)
        errors += [(mask * (cdf - 0.5)).sum(-1), (mask * ((cdf - 0.5) ** 2 - 1 / 12)).sum(-1)]
    return np.maximum(state_misfit(labels, shares), mean_misfit(np.stack(errors, -1), 0.0))


def run(moves, target, start=None, length=LENGTH):
    """The draws at every rung, and the statistics."""
    start = exact_points(length.ensembles) if start is None else start
    schedule = mcmc.Schedule(moves, mcmc.FixedLadder(BETAS))
    sampling = Run([target], schedule, length, [0], starts=[start], keep_hot=True)
    sampling.complete(progress=False)
    return sampling.results()[0][1:]
