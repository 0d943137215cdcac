"""What a result must know of its model: plain values, which can be saved where functions cannot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hmcjax.mcmc.family import Family, improper_parameters
from hmcjax.mcmc.model import Model
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.state import Point, qualified

LARGEST_SHARE_AT_CAPACITY = 0.05


def _blanked(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """NaN, or −1 for an index, wherever `present`, which spans the first axes, is false."""
    present = present.reshape(present.shape + (1,) * (values.ndim - present.ndim))
    return np.where(present, values, -1 if values.dtype.kind == "i" else np.nan)


def reordered(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`values` with its slots in `order`, whose last axis is the slot."""
    indices = order.reshape(order.shape + (1,) * (values.ndim - order.ndim))
    return np.take_along_axis(values, indices, order.ndim - 1)


@dataclass(frozen=True)
class Layout:
    """The names in a model's draws. Dicts are by kind of item, where "" is `point.slots`."""

    items: dict[str, list[str]]  # the values of an item, in the order given
    capacity: dict[str, int]
    most_at_capacity: dict[str, float]  # a larger share of draws there earns a warning
    params: list[str]
    improper: list[str]
    # For each member of a family: its "slots", and its "names" against those in the draws.
    members: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, model: Model | Family) -> "Layout":
        """The layout of a model or a family."""
        priors, members = model.prior.by_kind, {}
        if isinstance(model, Family):
            order = {"": tuple(model.prior.item.parts)}
            for label, member, names in zip(
                model.labels, model.members, model.aliases, strict=True
            ):
                members[label] = {"slots": list(member.slot_names), "names": dict(names)}
        else:
            order = {"": model.slot_names, **dict(model.kind_names)}
        most = {
            kind: max(LARGEST_SHARE_AT_CAPACITY, float(prior.count_probability[-1]))
            if all(index.size > prior.capacity for index in prior.item.exclusive.values())
            else 1.0
            for kind, prior in priors.items()
        }
        return cls(
            {kind: list(names) for kind, names in order.items() if names},
            {kind: prior.capacity for kind, prior in priors.items()},
            most,
            list(model.prior.params.parts),
            improper_parameters(model.prior),
            members,
        )

    @property
    def kind_of(self) -> dict[str, str]:
        """The kind of each slot parameter, by its name in the draws."""
        return {qualified(kind, n): kind for kind, names in self.items.items() for n in names}

    def skeleton(self) -> Point:
        """A point of this structure, with zeros for arrays."""
        zero: Any = 0

        def slots(kind: str) -> Slots:
            return Slots(dict.fromkeys(self.items.get(kind, ()), zero), zero, zero)

        kinds = {kind: slots(kind) for kind in self.items if kind}
        return Point(slots(""), dict.fromkeys(self.params, zero), kinds)

    def labelled(self, point: Any) -> dict[str, np.ndarray]:
        """The draws by name, with the items first among the slots and the rest blank."""
        draws = {}
        for kind in self.items:
            slots = point.of(kind)
            order, filled = (
                np.argsort(slots.rank),
                np.arange(slots.capacity) < slots.count[..., None],
            )
            draws[qualified(kind, "k")] = slots.count
            for name, values in slots.values.items():
                draws[qualified(kind, name)] = _blanked(reordered(values, order), filled)
        draws |= point.params
        if members := self.members.values():
            for name in draws.keys() - {"k", "model"}:
                users = np.array([name in member["names"].values() for member in members])
                draws[name] = _blanked(draws[name], users[draws["model"]])
            if self.items:
                draws["k"] = (
                    draws["k"] * np.array([bool(m["slots"]) for m in members])[draws["model"]]
                )
        return draws
