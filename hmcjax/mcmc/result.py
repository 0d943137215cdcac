"""The result of `sample`: cold draws after warm-up, masked and labelled."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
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
from hmcjax.mcmc.family import Family
from hmcjax.mcmc.layout import Layout, reordered
from hmcjax.mcmc.model import Model, as_arrays
from hmcjax.mcmc.record import RESULT, Correction, Record
from hmcjax.mcmc.run import require_whole
from hmcjax.mcmc.state import Point, qualified
from hmcjax.mcmc.statistics import RunStatistics
from hmcjax.mcmc.surrogate import true_prediction

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

LARGEST_R_HAT = 1.05
SMALLEST_EFFECTIVE_SIZE = 100
LEAST_TRUE_ACCEPTANCE = 0.1


@eqx.filter_jit
def _predictions(model: Model | Family, points: Point, inputs: Any) -> Array:
    return jax.vmap(lambda point: model.predict(point, inputs))(points)


class Result:
    """Draws from a posterior.

    Each array in `draws` starts with the axes (chain, draw). A slot parameter has a third over
    slots, whose first `k` hold the items in no order. Empty slots, and parameters that the current
    member of a family lacks, hold NaN, or −1 for an index. With several kinds of item, the names
    are "kind.k" and "kind.value". `statistics` has the counts of the run.

    With a surrogate, `true_calls` counts the calls of the true model, `true_acceptance` is the
    share of draws that it accepted, and `error` is the exception, if it raised one.
    """

    def __init__(
        self,
        model: Model | Family,
        kept: Draw,
        statistics: RunStatistics,
        seed: int,
        correction: Correction | None = None,
    ) -> None:
        data = (model.members[0] if isinstance(model, Family) else model).data
        self._take(Record(Layout.of(model), data, kept, statistics, seed, correction), model)

    def _take(self, record: Record, model: Model | Family | None) -> None:
        self._record, self._layout, self._kept = record, record.layout, record.kept
        self.model, self.statistics, self.seed = model, record.statistics, record.seed
        self.draws = record.layout.labelled(record.kept.point)
        self.draws["log_likelihood"] = np.asarray(record.kept.log_likelihood[..., 0])
        self.true_calls = record.correction.calls if record.correction else None
        self.true_acceptance = record.correction.acceptance if record.correction else None
        self.error: Exception | None = None

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write everything but the model's functions to one file, a NumPy archive.

        Args:
            path: The file, such as "result.npz", or an existing folder to put that in.
            overwrite: Replace a file that is there.
        """
        file = Path(path).expanduser()
        file = file / RESULT if os.path.isdir(file) else file
        if os.path.lexists(file) and not overwrite:
            raise InputError(f"{file} exists. Choose another name, or pass overwrite=True.")
        self._record.save(file)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model | Family | None = None) -> "Result":
        """Open a saved result.

        Args:
            path: A file from `save`, or the folder `out` of a run.
            model: The model that was fitted. Only `predict` needs it.
        """
        result, record = cls.__new__(cls), Record.load(Path(path).expanduser())
        if model is not None and not eqx.tree_equal(
            Layout.of(model).skeleton(), record.layout.skeleton()
        ):
            raise InputError(f"{path} has other parameters than this model. Give the one fitted.")
        result._take(record, model)
        return result

    def _within(self, model: str | None) -> tuple[np.ndarray, dict[str, str], dict[str, list[str]]]:
        """The draws in one member, its names against those in `draws`, and its items' values."""
        members = self._layout.members
        if model is None:
            everywhere = np.ones(self.draws["log_likelihood"].shape, bool)
            return everywhere, {name: name for name in self.draws}, self._layout.items
        if model not in members:
            raise InputError(
                f"model is {model!r}, but must name a member of a family: {tuple(members)}."
            )
        slots = members[model]["slots"]
        names = {"k": "k"} if slots else {}
        names |= members[model]["names"] | {"log_likelihood": "log_likelihood"}
        return (
            self.draws["model"] == list(members).index(model),
            names,
            {"": slots} if slots else {},
        )

    def given(
        self,
        k: int | Mapping[str, int] | None = None,
        *,
        model: str | None = None,
        sort_by: str | None = None,
    ) -> dict[str, np.ndarray]:
        """The draws with `k` items, in the member `model`, or both, with the chains merged.

        Args:
            k: A number of items, or a dict of them by kind. Their values then have the shape
                (draw, k).
            model: The name of a member of a family.
            sort_by: Items are in rising order of this slot parameter, so that columns can be
                averaged. By default it is the first of each kind.
        """
        chosen, names, items = self._within(model)
        if (k is not None or sort_by is not None) and not items:
            raise InputError("This model has no slots, so it has no k and nothing to sort.")
        slots = {kind: [qualified(kind, name) for name in own] for kind, own in items.items()}
        if sort_by is not None and sort_by not in (known := sum(slots.values(), [])):
            raise InputError(f"sort_by is {sort_by!r}, but must be one of {known}.")
        counts = {} if k is None else dict(k) if isinstance(k, Mapping) else {"": k}
        if not set(counts) <= set(items):
            raise InputError(f"k is {k!r}, but the kinds are {list(items)}: give a dict by kind.")
        for kind, count in counts.items():
            require_whole("k", count, 0)
            chosen = chosen & (self.draws[qualified(kind, "k")] == count)
        if not chosen.any():
            raise InputError(
                f"No draw has k={k} and model={model!r}. Choose one that has some probability."
            )
        draws = {own: self.draws[name][chosen] for own, name in names.items()}
        for kind, own in slots.items():
            key = draws[sort_by if sort_by in own else own[0]]
            key = key.reshape(*key.shape[:2], -1)[..., 0]
            empty = np.arange(key.shape[1]) >= draws[qualified(kind, "k")][:, None]
            order = np.lexsort((key, empty))[:, : counts.get(kind)]
            draws |= {name: reordered(draws[name], order) for name in own}
        return draws

    def k_probabilities(self, model: str | None = None, *, kind: str = "") -> "pd.Series":
        """The probability of each number of items from 0 to the capacity.

        Args:
            model: The name of a member of a family, to count within it.
            kind: Which items to count, if the model has `kinds`.
        """
        import pandas as pd

        _, _, items = self._within(model)
        if not items:
            raise InputError("This model has no slots, so it has no k.")
        if kind not in items:
            raise InputError(f"kind is {kind!r}, but must be one of {list(items)}.")
        k = self.given(model=model)[qualified(kind, "k")]
        counts = np.bincount(k, minlength=self._layout.capacity[kind] + 1)
        return pd.Series(counts / counts.sum(), name="probability").rename_axis("k")

    def model_probabilities(self) -> "pd.DataFrame":
        """The probability of each member of a family, and its standard Monte Carlo error."""
        import pandas as pd

        if not self._layout.members:
            raise InputError(
                "This is one model. Sample a Family, or compare each one's evidence()."
            )
        # A member that is never visited could still be as likely as one independent draw.
        least = 1 / effective_size(self.draws["log_likelihood"])
        rows = {}
        for index, label in enumerate(self._layout.members):
            inside = self.draws["model"] == index
            rows[label] = inside.mean(), max(inside.std() / effective_size(inside) ** 0.5, least)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["probability", "error"])
        return table.rename_axis("model")

    def evidence(self) -> Evidence:
        """log p(data) and its error. For a family, p(data) is the mean over its prior weights.

        It is the evidence under the whole prior, `log_prior` included, normalised to 1. So a
        constant in `log_prior` does not change it.
        """
        if self._record.correction:
            raise InputError(
                "The hot rungs sampled the surrogate, so they cannot give the true model's "
                "evidence. Sample a model in JAX without a surrogate."
            )
        if improper := self._layout.improper:
            raise InputError(
                f"The prior of {', '.join(improper)} is improper, so the evidence is undefined. "
                "Give it bounds or a width."
            )
        if self.statistics.sweeps <= self.statistics.warmup_sweeps:
            raise InputError("The run stopped in warm-up, so it has no evidence. Run for longer.")
        return stepping_stone(self.statistics.betas, np.asarray(self._kept.log_likelihood))

    def predict(self, inputs: Any = None, *, draws: int = 200) -> Any:
        """The forward model at evenly spaced draws, as (draw, ...), or a dict of such arrays.

        Args:
            inputs: By default, the model's own.
            draws: How many. With a surrogate, each is one call of the true model.
        """
        if self.model is None:
            raise InputError("predict needs the forward model. Use Result.load(path, model).")
        require_whole("draws", draws, 1)
        shape = self.draws["log_likelihood"].shape
        total = shape[0] * shape[1]
        chosen = np.unravel_index(np.linspace(0, total - 1, min(draws, total), dtype=int), shape)
        points = jax.tree.map(lambda leaf: leaf[chosen], self._kept.point)
        if isinstance(self.model, Model) and self.model.surrogate is not None:
            inputs = self.model.inputs if inputs is None else as_arrays(inputs)
            each = (jax.tree.map(lambda x, n=n: x[n], points) for n in range(len(chosen[0])))
            found = [true_prediction(self.model, point, inputs) for point in each]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *found)
        return jax.tree.map(np.asarray, _predictions(self.model, points, as_arrays(inputs)))

    @cached_property
    def _diagnostics(self) -> dict[str, tuple[float, float]]:
        rows = {}
        for name, values in self.draws.items():
            values = np.nan_to_num(values, nan=0.0)
            if name in self._layout.kind_of:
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
        statistics, correction, found = self.statistics, self._record.correction, []
        if correction and correction.error:
            found.append(
                f"The true model raised {correction.error}. The draws before that are kept. Mend "
                "it, or have it return NaN where it fails, and resume if the run has a folder."
            )
        elif correction and correction.acceptance < LEAST_TRUE_ACCEPTANCE:
            found.append(
                f"The true model accepted only {correction.acceptance:.1%} of the draws, so the "
                "surrogate is far from it and the chains hardly move. Improve the surrogate."
            )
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
        for kind, capacity in self._layout.capacity.items():
            full = np.mean(self.draws[qualified(kind, "k")] == capacity)
            if full > self._layout.most_at_capacity[kind]:
                slots = f"{capacity} slots" + (kind and f" of {kind}")
                found.append(
                    f"{full:.0%} of the draws fill all {slots}, so the data may call for more. "
                    "Raise the capacity, unless it is a true limit."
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

        kind_of, variables = self._layout.kind_of, {}
        for name, values in self.draws.items():
            axes = ["chain", "draw"] + (
                [qualified(kind_of[name], "slot")] if name in kind_of else []
            )
            axes += [f"{name}_dim_{axis}" for axis in range(values.ndim - len(axes))]
            variables[name] = xr.Variable(axes, values)
        chains, draws = self.draws["log_likelihood"].shape
        coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        statistics = xr.Dataset({"total_log_likelihood": variables.pop("log_likelihood")}, coords)
        posterior = xr.Dataset(
            variables, coords, {"inference_library": "hmcjax", "seed": self.seed}
        )
        if self._layout.members:
            posterior["model"].attrs["names"] = list(self._layout.members)
        data = self._record.data
        observed = xr.Dataset(
            {
                name: ([f"{name}_dim_{axis}" for axis in range(values.ndim)], values)
                for name, values in (data if isinstance(data, dict) else {"data": data}).items()
            }
        )
        groups = {"posterior": posterior, "sample_stats": statistics, "observed_data": observed}
        return xr.DataTree.from_dict(groups)

    def __repr__(self) -> str:
        chains, draws = self.draws["log_likelihood"].shape
        lines = [f"{chains} chains of {draws} draws ({self.statistics.stopped})"]
        if (calls := self.true_calls) is not None:
            lines.append(f"{calls:,} true calls, {self.true_acceptance:.0%} of draws accepted")
        if self._layout.members:
            lines.append(self.model_probabilities().round(3).to_string())
        for kind in self._layout.items:
            shares, label = self.k_probabilities(kind=kind).items(), qualified(kind, "k")
            lines.append(", ".join(f"P({label}={k}) = {p:.3f}" for k, p in shares if p >= 0.005))
        for name in sorted(set(self._layout.params) - {"model"}):
            values = self.draws[name]
            if values.ndim == 2 and values.dtype.kind == "f" and not np.isnan(values).all():
                lines.append(f"{name} = {np.nanmean(values):.5g} ± {np.nanstd(values):.2g}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
