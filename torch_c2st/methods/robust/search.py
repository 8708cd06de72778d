"""Where to look: products of Y's features with weightings of X, grouped in families."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_c2st.functional.families import membership
from torch_c2st.functional.transforms import fourier_features
from torch_c2st.methods.robust.adjustment import Adjustment
from torch_c2st.methods.robust.responses import Direction
from torch_c2st.runtime import Rng

_EVERYWHERE, _SLOPES, _FITTED, _LOCAL = 0.75, 0.14, 0.07, 0.04
_MOST_SLOPES = 128
_WAVES = 12


@dataclass(frozen=True)
class Family:
    """Scores that are judged together. `name` is the response or class, if there is just one."""

    kind: str
    name: str | None
    members: range | list[int]
    prior: float


@dataclass
class Plan:
    """Score columns, as blocks of (features of Y) x (weightings of X), and their families."""

    blocks: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)
    width: int = 0

    def add(self, values: Tensor, weightings: Tensor) -> range:
        """Add every product, feature by feature, and return their places."""
        self.blocks.append((values, weightings))
        start, self.width = self.width, self.width + values.shape[1] * weightings.shape[1]
        return range(start, self.width)

    def build(self, rows: slice) -> Tensor:
        return torch.cat([(v[rows, :, None] * w[rows, None]).flatten(1) for v, w in self.blocks], 1)

    def membership(self) -> tuple[Tensor, Tensor]:
        members = membership([family.members for family in self.families], self.width)
        return members, torch.tensor([family.prior for family in self.families], device="cpu")


def plan_search(adjustment: Adjustment, rng: Rng) -> Plan:
    columns, plan = adjustment.columns, Plan()
    weight = adjustment.projection.weight

    def centred(values: Tensor) -> Tensor:
        return values - weight @ values / weight.sum()

    slopes = centred(columns.rank[:, :_MOST_SLOPES])
    fitted = centred(adjustment.indices.clamp(-3, 3))
    frequencies = rng.normal(columns.width, _WAVES) * 1.5 * columns.share.sqrt()[:, None]
    local = centred(fourier_features(columns.linear, frequencies))
    constant = torch.ones_like(weight)[:, None]
    everywhere: list[int] = []
    for direction in adjustment.directions:
        places = plan.add(direction.values, constant)
        everywhere += places
        _add_named(plan, direction, places)
        if direction.kind in ("shape", "correlation"):
            continue
        # The leading features alone are followed through X, which bounds the cost.
        leading = direction.values[:, : 4 if direction.kind != "spread" else 2]
        room = (
            _MOST_SLOPES // leading.shape[1] // (1 if direction.kind in ("mean", "classes") else 4)
        )
        for weightings, share in ((slopes[:, :room], _SLOPES), (fitted, _FITTED)):
            places, count = plan.add(leading, weightings), weightings.shape[1]
            prior = direction.prior * share
            plan.families.append(Family(direction.kind, None, places, 0.3 * prior))
            plan.families += [
                Family(direction.kind, None, places[j::count], 0.7 * prior / count)
                for j in range(count)
            ]
        places = plan.add(leading[:, :2], local)
        plan.families.append(Family(direction.kind, None, places, direction.prior * _LOCAL))
    plan.families.append(
        Family("several", None, everywhere, 0.04 * sum(d.prior for d in adjustment.directions))
    )
    return plan


def _add_named(plan: Plan, direction: Direction, places: range) -> None:
    """One family for the whole direction, and one for each of its columns."""
    prior = direction.prior * (1 if direction.kind in ("shape", "correlation") else _EVERYWHERE)
    if len(places) > 1:
        prior /= 2
        plan.families.append(Family(direction.kind, None, places, prior))
    plan.families += [
        Family(direction.kind, name, [place], prior / len(places))
        for name, place in zip(direction.names, places, strict=True)
    ]
