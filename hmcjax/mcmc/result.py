"""The result of `sample`: cold draws after warm-up, masked and labelled."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from hmcjax.errors import InputError
from hmcjax.mcmc.advice import disagreement_warning, early_stop_warning, nan_warning, warmup_warning
from hmcjax.mcmc.chunk import Draw
from hmcjax.mcmc.diagnostics import effective_size, r_hat
from hmcjax.mcmc.evidence import Evidence, stepping_stone
from hmcjax.mcmc.family import Family, improper_parameters
from hmcjax.mcmc.model import Model, as_arrays
from hmcjax.mcmc.run import require_whole
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.statistics import RunStatistics

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

LARGEST_R_HAT = 1.05
SMALLEST_EFFECTIVE_SIZE = 100
LARGEST_SHARE_AT_CAPACITY = 0.05


def _blanked(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """NaN, or −1 for an index, wherever `present`, which spans the first axes, is false."""
    present = present.reshape(present.shape + (1,) * (values.ndim - present.ndim))
    return np.where(present, values, -1 if values.dtype.kind == "i" else np.nan)


def _reordered(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    indices = order.reshape(order.shape + (1,) * (values.ndim - order.ndim))
    return np.take_along_axis(values, indices, order.ndim - 1)


def _labelled(model: Model | Family, point: Any) -> dict[str, np.ndarray]:
    slots, order = point.slots, np.argsort(point.slots.rank)
    filled = np.arange(slots.capacity) < slots.count[..., None]
    draws = {"k": slots.count} if slots.values else {}
    draws |= {name: _blanked(_reordered(v, order), filled) for name, v in slots.values.items()}
    draws |= point.params
    if isinstance(model, Family):
        member = draws["model"]
        for name in draws.keys() - {"k", "model"}:
            draws[name] = _blanked(draws[name], model.users(name)[member])
        if slots.values:
            draws["k"] = slots.count * np.array([bool(m.slot_names) for m in model.members])[member]
    return draws


@eqx.filter_jit
def _predictions(model: Model | Family, points: Point, inputs: Any) -> Array:
    return jax.vmap(lambda point: model.predict(point, inputs))(points)


class Result:
    """Draws from a posterior.

    Each array in `draws` starts with the axes (chain, draw). A slot parameter has a third over
    slots, whose first `k` hold the items in no order. Empty slots, and parameters that the current
    member of a family lacks, hold NaN, or −1 for an index. `statistics` has the counts of the run.
    """

    def __init__(
        self, model: Model | Family, kept: Draw, statistics: RunStatistics, seed: int
    ) -> None:
        self.model, self.statistics, self.seed, self._kept = model, statistics, seed, kept
        self.draws = _labelled(model, kept.point)
        self.draws["log_likelihood"] = np.asarray(kept.log_likelihood[..., 0])

    def _within(self, model: str | None) -> tuple[np.ndarray, dict[str, str], tuple[str, ...]]:
        """The draws in one member, its names against those in `draws`, and its slot parameters."""
        family, everywhere = self.model, np.ones(self.draws["log_likelihood"].shape, bool)
        if model is None:
            slots = family.slot_names if isinstance(family, Model) else family.prior.item.parts
            return everywhere, {name: name for name in self.draws}, tuple(slots)
        labels = family.labels if isinstance(family, Family) else ()
        if not isinstance(family, Family) or model not in labels:
            raise InputError(f"model is {model!r}, but must name a member of a family: {labels}.")
        index = labels.index(model)
        slots = family.members[index].slot_names
        names = {"k": "k"} if slots else {}
        names |= dict(family.aliases[index]) | {"log_likelihood": "log_likelihood"}
        return self.draws["model"] == index, names, slots

    def given(
        self, k: int | None = None, *, model: str | None = None, sort_by: str | None = None
    ) -> dict[str, np.ndarray]:
        """The draws with `k` items, in the member `model`, or both, with the chains merged.

        Given `k`, a slot parameter has the shape (draw, k). Items are in rising order of
        `sort_by`, by default the first slot parameter, so that columns can be averaged.
        """
        chosen, names, slots = self._within(model)
        if (k is not None or sort_by is not None) and not slots:
            raise InputError("This model has no slots, so it has no k and nothing to sort.")
        if sort_by is not None and sort_by not in slots:
            raise InputError(f"sort_by is {sort_by!r}, but must be one of {list(slots)}.")
        if k is not None:
            require_whole("k", k, 0)
            chosen = chosen & (self.draws["k"] == k)
        if not chosen.any():
            raise InputError(
                f"No draw has k={k} and model={model!r}. Choose one that has some probability."
            )
        draws = {own: self.draws[name][chosen] for own, name in names.items()}
        if slots:
            key = draws[sort_by or slots[0]]
            key = key.reshape(*key.shape[:2], -1)[..., 0]
            order = np.lexsort((key, np.arange(key.shape[1]) >= draws["k"][:, None]))[:, :k]
            draws |= {name: _reordered(draws[name], order) for name in slots}
        return draws

    def k_probabilities(self, model: str | None = None) -> "pd.Series":
        """The probability of each number of items from 0 to the capacity."""
        import pandas as pd

        draws = self.given(model=model)
        if "k" not in draws:
            raise InputError("This model has no slots, so it has no k.")
        counts = np.bincount(draws["k"], minlength=self.model.prior.capacity + 1)
        return pd.Series(counts / counts.sum(), name="probability").rename_axis("k")

    def model_probabilities(self) -> "pd.DataFrame":
        """The probability of each member of a family, and its standard Monte Carlo error."""
        import pandas as pd

        if not isinstance(self.model, Family):
            raise InputError(
                "This is one model. Sample a Family, or compare each one's evidence()."
            )
        # A member that is never visited could still be as likely as one independent draw.
        least = 1 / effective_size(self.draws["log_likelihood"])
        rows = {}
        for index, label in enumerate(self.model.labels):
            inside = self.draws["model"] == index
            rows[label] = inside.mean(), max(inside.std() / effective_size(inside) ** 0.5, least)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["probability", "error"])
        return table.rename_axis("model")

    def evidence(self) -> Evidence:
        """log p(data) and its error. For a family, p(data) is the mean over its prior weights."""
        if improper := improper_parameters(self.model.prior):
            raise InputError(
                f"The prior of {', '.join(improper)} is improper, so the evidence is undefined. "
                "Give it bounds or a width."
            )
        if self.statistics.sweeps <= self.statistics.warmup_sweeps:
            raise InputError("The run stopped in warm-up, so it has no evidence. Run for longer.")
        return stepping_stone(self.statistics.betas, np.asarray(self._kept.log_likelihood))

    def predict(self, inputs: Any = None, *, draws: int = 200) -> np.ndarray:
        """The forward model at evenly spaced draws, as (draw, ...), for these or other inputs."""
        require_whole("draws", draws, 1)
        shape = self.draws["log_likelihood"].shape
        total = shape[0] * shape[1]
        chosen = np.unravel_index(np.linspace(0, total - 1, min(draws, total), dtype=int), shape)
        points = jax.tree.map(lambda leaf: leaf[chosen], self._kept.point)
        return np.asarray(_predictions(self.model, points, as_arrays(inputs)))

    @cached_property
    def _diagnostics(self) -> dict[str, tuple[float, float]]:
        rows = {}
        for name, values in self.draws.items():
            values = np.nan_to_num(values, nan=0.0)
            if name in self.model.prior.item.parts:
                name, values = f"sum({name})", values.sum(2)
            for index in np.ndindex(values.shape[2:]):
                series = values[:, :, *index]
                # A count or an index may be certain, and an unused parameter is always blank.
                certain = np.ptp(series) == 0 and (series.dtype.kind == "i" or not series.any())
                label = f"{name}{list(index)}" if index else name
                rows[label] = r_hat(series), np.nan if certain else effective_size(series)
        return rows

    def diagnostics(self) -> "pd.DataFrame":
        """R-hat and effective sample size of quantities that do not depend on slot order.

        A count or index that never changes has no effective size.
        """
        import pandas as pd

        table = pd.DataFrame.from_dict(self._diagnostics, orient="index", columns=["r_hat", "ess"])
        table.attrs["round_trips"] = self.statistics.round_trips.tolist()
        return table

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What to read before trusting the result, each with its remedy."""
        statistics, prior, found = self.statistics, self.model.prior, []
        if statistics.nan_count:
            remedy = "The evidence lacks it too. Mend the forward model, or narrow the prior."
            found.append(nan_warning(f"{statistics.nan_count:,} rejected proposals", remedy))
        length, finish = self.draws["log_likelihood"].shape[1], "Run for longer."
        stop = warmup_warning(statistics, finish) or early_stop_warning(statistics, length, finish)
        found += [stop] if stop else []
        rows = self._diagnostics
        if apart := [name for name, (ratio, _) in rows.items() if ratio > LARGEST_R_HAT]:
            sign = f"R-hat of {', '.join(apart)} is above {LARGEST_R_HAT}, where 1 is agreement"
            remedy = "Raise warmup and thin, or use more rungs."
            found.append(disagreement_warning(len(statistics.round_trips), [sign], remedy))
        elif few := [name for name, (_, size) in rows.items() if size < SMALLEST_EFFECTIVE_SIZE]:
            found.append(
                f"There are fewer than {SMALLEST_EFFECTIVE_SIZE} effective draws of "
                f"{', '.join(few)}. Raise draws or thin."
            )
        elif np.isnan(rows["log_likelihood"][0]):
            found.append("There are too few draws to tell whether the chains agree. Raise draws.")
        full = np.mean(self.draws.get("k", 0) == prior.capacity)
        room = all(index.size > prior.capacity for index in prior.item.exclusive.values())
        if room and full > max(LARGEST_SHARE_AT_CAPACITY, float(prior.count_probability[-1])):
            found.append(
                f"{full:.0%} of the draws fill all {prior.capacity} slots, so the data may call "
                "for more. Raise the capacity, unless it is a true limit."
            )
        return tuple(found)

    def to_arviz(self) -> Any:
        """The draws and the data, as the installed ArviZ takes them. `to_netcdf(path)` saves them.

        That is an InferenceData for ArviZ 0.x, and otherwise an xarray DataTree.
        """
        tree = self._tree()
        try:
            import arviz
        except ImportError:
            return tree
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def _tree(self) -> "xr.DataTree":
        import xarray as xr

        model, variables = self.model, {}
        for name, values in self.draws.items():
            axes = ["chain", "draw"] + ["slot"] * (name in model.prior.item.parts)
            axes += [f"{name}_dim_{axis}" for axis in range(values.ndim - len(axes))]
            variables[name] = xr.Variable(axes, values)
        chains, draws = self.draws["log_likelihood"].shape
        coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        statistics = xr.Dataset({"total_log_likelihood": variables.pop("log_likelihood")}, coords)
        posterior = xr.Dataset(
            variables, coords, {"inference_library": "hmcjax", "seed": self.seed}
        )
        if isinstance(model, Family):
            posterior["model"].attrs["names"] = list(model.labels)
        data = (model.members[0] if isinstance(model, Family) else model).data
        observed = xr.Dataset({"data": ([f"data_dim_{axis}" for axis in range(data.ndim)], data)})
        groups = {"posterior": posterior, "sample_stats": statistics, "observed_data": observed}
        return xr.DataTree.from_dict(groups)

    def __repr__(self) -> str:
        chains, draws = self.draws["log_likelihood"].shape
        lines = [f"{chains} chains of {draws} draws ({self.statistics.stopped})"]
        if isinstance(self.model, Family):
            lines.append(self.model_probabilities().round(3).to_string())
        if "k" in self.draws:
            shares = self.k_probabilities()
            lines.append(", ".join(f"P(k={k}) = {p:.3f}" for k, p in shares.items() if p >= 0.005))
        for name in sorted(self.model.prior.params.parts.keys() - {"model"}):
            values = self.draws[name]
            if values.ndim == 2 and values.dtype.kind == "f" and not np.isnan(values).all():
                lines.append(f"{name} = {np.nanmean(values):.5g} ± {np.nanstd(values):.2g}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
