"""Features of each answer. They may use all the answers to its input, but never their sides."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_c2st.data.features import Features, one_hot
from torch_c2st.functional.swaps import Answers
from torch_c2st.functional.transforms import compress, fourier_features, ranks, unit_scale
from torch_c2st.inference.features import draw_frequencies, shape_scores, weightings_of_x
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import Rng, narrow, widen

# Each kind's weight. Most changes move the location, everywhere or in a subgroup, and a model's own
# likelihood is sharper still.
_PRIORS = {
    "location": 1.3,
    "likelihood": 2.5,
    "spread": 0.2,
    "correlation": 0.15,
    "diversity": 0.2,
    "along the answers": 0.05,
    "along X": 2.0,
    "shape": 0.1,
    "spread along X": 0.3,
    "shape along X": 0.03,
}
# These bound the number of features.
_MOST_COLUMNS, _COMPONENTS, _LEADING, _X_COLUMNS, _FOURIER_PAIRS = 512, 24, 6, 12, 4
# A tail's weight rises from this share of the inputs to half of it, and is then even.
_TAIL = 0.25
_LEADING_CLASSES, _SHAPED, _MOST_LEVELS, _MOST_CROSSED = 3, 3, 32, 256
# Of the weight along X, the part on Fourier features.
_LOCAL = 0.03
# Of the mean variance. It keeps whitening from blowing up directions that hardly vary.
_RIDGE = 1e-3
_SOMEWHERE, _COMPONENT = "in some part of X", "component"


@dataclass(frozen=True)
class Family:
    """Columns that are judged together. `name` is a column, a class or a region, if it has one."""

    kind: str
    name: str | None
    places: list[int]
    prior: float


@dataclass
class Bank:
    """`views` are unit vectors whose inner products say how alike two answers are."""

    answers: Answers
    blocks: list[Tensor] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)
    views: list[Tensor] = field(default_factory=list)
    width: int = 0

    def add(self, kind: str, values: Tensor, names: list[str | None], weight: float = 1.0) -> None:
        """Half of the weight is on the columns together, and half on single ones."""
        places, prior = self._append(values), _PRIORS[kind] * weight
        if len(places) > 1:
            self.families.append(Family(kind, None, places, prior := prior / 2))
        self.families += [
            Family(kind, name, [place], prior / len(places))
            for name, place in zip(names, places, strict=True)
        ]

    def add_across(
        self, kind: str, values: Tensor, weightings: Tensor, names: list[str], weight: float = 1.0
    ) -> None:
        """A family for each weighting of the inputs, for changes that cancel on average."""
        count = values.shape[1]
        # Each column can change in a part of its own, and each adds its own mean as a place to
        # look. So the search along the answers grows with the square of their columns.
        prior = weight * _PRIORS[kind] * count ** (2 * (kind == "along the answers")) / len(names)
        for weighting, name in zip(weightings[self.answers.unit].T, names, strict=True):
            places = self._append(values * weighting[:, None])
            if count > 1:
                self.families += [Family(kind, name, [each], prior / count / 2) for each in places]
            self.families.append(Family(kind, name, places, prior / min(2, count)))

    def _append(self, values: Tensor) -> list[int]:
        self.blocks.append(self.answers.centre(values))
        self.width += values.shape[1]
        return list(range(self.width - values.shape[1], self.width))


def build_bank(
    answers: Answers, x: Features, y: Features, likelihood: Tensor | None, rng: Rng
) -> Bank:
    """`x` has a row for each input. `likelihood` is a model's log-density of each answer."""
    bank, leading, levels = Bank(answers), list[Tensor](), list[tuple[Tensor, list[str]]]()
    parts = bool(y.numeric_names) + len(y.category_names)
    shapes: Tensor | None = None
    if y.numeric_names:
        white, means, shapes = _add_numbers(bank, y, 1 / parts, rng)
        leading, levels = [white], [means]
    for j, name in enumerate(y.category_names):
        hot, classes = y.class_indicators(j, _MOST_COLUMNS)
        bank.add("location", hot, [f"{name} = {each}" for each in classes], 1 / parts)
        bank.views += [torch.cat([hot, 1 - hot.sum(1, True)], 1)] * (j < _LEADING)
        # The last class's residual follows from the others'.
        leading.append(answers.centre(hot[:, : min(_LEADING_CLASSES, max(1, len(classes) - 1))]))
        levels.append(
            (answers.mean(hot[:, :_LEADING]), [f"{name} = {c}" for c in classes[:_LEADING]])
        )
    if likelihood is not None:
        bank.add("likelihood", likelihood[:, None], [None])
    values = torch.cat(leading, 1)[:, :_LEADING]
    if answers.sizes.max() > 2 and likelihood is None:
        typical = [(view * answers.mean(view)[answers.unit]).sum(1) for view in bank.views]
        bank.add("diversity", torch.stack(typical, 1), [None] * len(typical), len(typical) ** 0.5)
    names = [name for _, some in levels for name in some][:_LEADING]
    names = ["X" if name.startswith(_COMPONENT) else name for name in names]
    placed = ranks(torch.cat([m for m, _ in levels], 1)[:, :_LEADING])
    bank.add_across("along the answers", values, *_regions(placed, names))
    _add_along_x(bank, x, values, shapes, rng)
    return bank


def _add_along_x(bank: Bank, x: Features, values: Tensor, shapes: Tensor | None, rng: Rng) -> None:
    columns = Columns.of(x, rng)
    slopes, fourier = weightings_of_x(columns, draw_frequencies(columns, rng))
    if columns.width > slopes.shape[1] or len(columns.coordinates.inputs.numbers.mean):
        # No one column of an embedding means anything.
        slopes = ranks(compress(columns.linear, _X_COLUMNS // 2, rng))
        names = ["X"] * slopes.shape[1]
    else:
        names = [name or "X" for name in columns.names]
    numbers = [j for j, name in enumerate(names) if name not in x.category_names]
    weightings, where = _regions(slopes[:, numbers], [names[j] for j in numbers])
    for j, name in enumerate(x.category_names):
        common = range(min(_MOST_LEVELS, int((x.codes[:, j].bincount() > 1).sum())))
        weightings = torch.cat([weightings, one_hot(x.codes[:, j], len(common))], 1)
        where += [f"where {name} is {x.levels[j][k]}" for k in common]
    local = [_SOMEWHERE] * fourier.shape[1]
    bank.add_across("along X", values[:, :1], fourier - fourier.mean(0), local, _LOCAL)
    if where:
        # Wide answers are followed along many columns by their leading ones only.
        bank.add_across(
            "along X", values[:, : max(1, _MOST_CROSSED // len(where))], weightings, where
        )
    if where and shapes is not None:
        bank.add_across("spread along X", shapes[:, :, 1].sum(1, True), weightings, where)
        bank.add_across("shape along X", shapes[:, :1, 2], weightings, where)


def _regions(rank: Tensor, names: list[str]) -> tuple[Tensor, list[str]]:
    """A slope and two tails for each column of ranks."""
    tails = (((end - 1) / _TAIL + 1).clamp(0, 0.5) for end in (1 - rank, rank))
    phrases = [
        _SOMEWHERE if name == "X" else phrase.format(name)
        for phrase in ("along {}", "where {} is low", "where {} is high")
        for name in names
    ]
    return torch.cat([rank - 0.5, *tails], 1), phrases


def _add_numbers(
    bank: Bank, y: Features, weight: float, rng: Rng
) -> tuple[Tensor, tuple[Tensor, list[str]], Tensor]:
    """Returns the whitened residuals, the inputs' mean answers with their names, and the shapes."""
    answers, values = bank.answers, y.numeric
    names: list[str] = list(y.numeric_names)
    residuals = answers.centre(values)
    bank.views += [
        normalize(part)
        for part in (values - values.mean(0)).split(y.form.views or len(names), 1)
        if part.shape[1] > 1
    ]
    if len(names) > _COMPONENTS:
        spreads = (
            residuals.square().sum(0).topk(min(len(names), _MOST_COLUMNS)).indices.sort().values
        )
        bank.add(
            "location",
            _signed_ranks(residuals[:, spreads]),
            [names[j] for j in spreads.tolist()],
            weight / 2,
        )
        weight, values = weight / 2, compress(values, _COMPONENTS, rng)
        names, residuals = (
            [f"{_COMPONENT} {j + 1}" for j in range(values.shape[1])],
            answers.centre(values),
        )
    located = _signed_ranks(residuals)
    bank.add("location", located, [*names], weight)
    covariance = widen(residuals.T @ residuals / len(residuals)).cpu()
    scale = covariance.diagonal().sqrt().clamp(min=1e-6 * float(covariance.max()) ** 0.5 + 1e-20)
    sizes, vectors = torch.linalg.eigh(covariance / scale / scale[:, None])
    whitener = narrow(
        (vectors / (sizes.clamp(min=0) + _RIDGE).sqrt()) @ vectors.T / scale[:, None], values
    )
    white, means = _bounded(residuals @ whitener), answers.mean(values)
    centred = ((means - means.mean(0)) @ whitener)[answers.unit]
    # Towards or away from the mean of all inputs, as a timid or an overfitted model errs.
    outward = _signed_ranks((white * centred).sum(1, True))
    bank.add("along the answers", outward, ["outward"], weight * 1.5 * len(names))
    if answers.sizes.max() > 2:
        each = _bounded(residuals / narrow(scale, values)).square()
        bank.add("spread", white.square().sum(1, True), [None], weight * min(2, len(names)))
        bank.add("spread", each, [*names], weight / 2)
    else:
        # Two answers lie equally far from their own mean, so spread shows only against all inputs'.
        far = (ranks(values) - 0.5).abs()
        bank.add("spread", far, [*names], weight / 2 * min(1, len(names) / 4))
    if (count := min(len(names), _X_COLUMNS)) > 1:
        a, b = torch.triu_indices(count, count, 1, device=values.device)
        base = unit_scale(located if answers.sizes.max() > 2 else ranks(values))
        pairs: list[str | None] = [
            f"{names[i]} with {names[j]}" for i, j in zip(a.tolist(), b.tolist(), strict=True)
        ]
        bank.add("correlation", base[:, a] * base[:, b], pairs, weight)
    if not bank.views:
        bank.views.append(
            normalize(fourier_features(white, rng.normal(white.shape[1], 2 * _FOURIER_PAIRS)))
        )
    # Two answers lie equally far from their own mean, so they are ranked among all inputs'.
    sizes = answers.mean(residuals.square()).sqrt().clamp(min=1e-20)[answers.unit]
    ranked = ranks((residuals / sizes if answers.sizes.max() > 2 else values)[:, :_SHAPED])
    shapes = shape_scores(ranked)
    twice: list[str | None] = [name for name in names[:_SHAPED] for _ in range(2)]
    bank.add("shape", shapes[..., 2:].flatten(1), twice, weight)
    return white[:, :_LEADING], (means[:, :_LEADING], names[:_LEADING]), shapes


def _signed_ranks(residuals: Tensor) -> Tensor:
    """For one answer a side, their sum is Wilcoxon's statistic."""
    return residuals.sign() * ranks(residuals.abs())


def _bounded(values: Tensor) -> Tensor:
    return values.clamp(-4, 4)
