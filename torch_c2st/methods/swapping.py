"""The exact test: sum many features over side 2, combine them, and swap within inputs.

An answer's features may use all the answers to its input.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.findings import Doubt, ExactFinding
from torch_c2st.functional.pvalues import adjusted_pvalues
from torch_c2st.functional.swaps import Answers, sums_of_pairs
from torch_c2st.functional.transforms import compress, fourier_features, legendre, ranks, unit_scale
from torch_c2st.inference.bank import MOST_SLOPES, Bank, Family, Search, Waves
from torch_c2st.inference.group_sums import group_sums
from torch_c2st.inference.responses import shape_scores
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.methods.base import Outcome
from torch_c2st.runtime import Rng, chunks, narrow, widen

_LISTED_FINDINGS, _RANKED_INPUTS = 6, 10_000
# The families' priors. Most changes move the location, everywhere or in a subgroup, and a model's
# own likelihood is sharper still.
_LOCATION, _LIKELIHOOD, _SPREAD, _CORRELATION, _SHAPE, _DIVERSITY = 1.3, 2.5, 0.2, 0.15, 0.1, 0.2
_ALONG_ANSWERS, _ALONG_X, _SPREAD_ALONG_X, _SHAPE_ALONG_X = 0.05, 2.0, 1.2, 0.03
_LOCAL, _LOCAL_LAW, _AT_EACH_INPUT = (0.06, 1.0), 6.0, 0.1
# With fewer answers to an input than this, its own spread and shape are barely known. So the search
# of them along X keeps only this share of its prior.
_MANY_ANSWERS, _OF_FEW_ANSWERS = 10, 0.2
# So many of Y's columns or classes are tested singly. More columns than the second number are also
# reduced to so many components.
_SINGLED_OUT, _COMPONENTS = 512, 24
# So many of Y's columns are followed through X, are correlated, and have their shape tested.
_FOLLOWED, _CORRELATED, _SHAPED = 6, 12, 3
# These bound the search along X: a category's classes and levels, and the products in all.
_FOLLOWED_CLASSES, _REGION_LEVELS, _MOST_CROSSED = 3, 32, 256
# So many pairs of answers are compared. Single numbers are, by so many pairs of Fourier features.
_COMPARED_PAIRS, _VIEW_WAVES = 20_000, 8
# In an X of more columns, neighbours are too far apart to pay for a search of Y's whole law.
_FEW_COLUMNS = 4
# A tail's weight rises from this share of the inputs to half of it, and is then even.
_TAIL = 0.25
# Of the mean variance. It keeps whitening from blowing up directions that hardly vary.
_RIDGE = 1e-3
_SOMEWHERE = "in some part of X"


@dataclass(frozen=True)
class Swapped:
    """`inputs` are the units that differ most, first. `findings` say what is off on side 2."""

    outcome: Outcome
    findings: list[ExactFinding]
    inputs: list[int]


def swap_test(
    sample: Sample, x: Features, answers: Answers, likelihood: Tensor | None, alpha: float, rng: Rng
) -> Swapped:
    """The sample's rows are the answers, in their order, and `x` has a row for each input."""
    draws = min(99_999, max(1999, int(10 / alpha)))
    bank = bank_of_answers(answers, x, sample.y, likelihood, rng)
    search = group_sums(bank, sample, draws, rng, within=answers).search()
    outcome = Outcome.of(search.combined, len(sample))
    if outcome.pvalue <= alpha:
        findings = _distinct(_findings(search, outcome.pvalue, alpha))
        return Swapped(outcome, findings, _most_different(bank, answers))
    floor = _least_pvalue(sample, answers)
    if floor > alpha:
        doubt = (
            f"So few inputs cannot give a p-value under {floor:.2g}, so no change could be found "
            f"at alpha={alpha:g}. Add inputs."
        )
        outcome.warnings.append(Doubt("blind", doubt))
    return Swapped(outcome, [], [])


def _least_pvalue(sample: Sample, answers: Answers) -> float:
    """One over the ways to deal the answers. Swapping both sides whole changes nothing."""
    if sample.dependence.units is not None:
        return 2.0 ** (1 - len(sample.dependence.units.unique()))
    sizes, share = answers.sizes.float(), answers.share[answers.starts]
    ways = (sizes + 1).lgamma() - (sizes * share + 1).lgamma() - (sizes * (1 - share) + 1).lgamma()
    return float((-ways.sum()).exp()) * (2 if bool((share == 0.5).all()) else 1)


def _findings(search: Search, pvalue: float, alpha: float) -> list[ExactFinding]:
    """The families that stand out after the search, or else the clearest one."""
    weighted = search.evidence + search.log_priors
    adjusted, varies = adjusted_pvalues(weighted), search.scores.varies.tolist()
    signs = search.scores.observed.sign().long().tolist()
    findings: dict[tuple[str, str | None], ExactFinding] = {}
    for k in weighted[0].argsort(descending=True).tolist():
        family = search.families[k]
        if adjusted[k] > alpha and findings:
            break
        if family.places and not any(varies[place] for place in family.places):
            continue
        finding: ExactFinding = {
            "kind": family.kind,
            "name": family.name,
            # Side 2 has more of the feature, or less. A family of several has no one direction.
            "sign": signs[family.places[0]] if len(family.places) == 1 else 0,
            "pvalue": max(pvalue, adjusted[k]),
        }
        findings.setdefault((family.kind, family.name), finding)
    # Of findings that are equally sure, the plain ones read best, and then those that name a place.
    return sorted(
        findings.values(),
        key=lambda each: (each["pvalue"], "along" in each["kind"], each["name"] == _SOMEWHERE),
    )


def _distinct(findings: list[ExactFinding]) -> list[ExactFinding]:
    """Of each kind the clearest two, and one with no name or direction only if it is alone."""
    specific = [each for each in findings if each["name"] or each["sign"]]
    specific_kinds, kept = {each["kind"] for each in specific}, list[ExactFinding]()
    for each in findings:
        wanted = each in specific or each["kind"] not in specific_kinds
        if wanted and sum(other["kind"] == each["kind"] for other in kept) < 2:
            kept.append(each)
    return kept[:_LISTED_FINDINGS]


def _most_different(bank: Bank, answers: Answers) -> list[int]:
    """By the size of each input's own gap, in the features that do not weight the inputs."""
    families = [f for f in bank.families if f.kind in ("location", "likelihood", "spread")]
    places = sorted({place for family in families for place in family.places})
    values = torch.cat([bank.features(rows)[:, places] for rows in chunks(len(answers.unit))])
    signs = answers.second.float() - answers.share
    gaps = sum_by(answers.centre(values) * signs[:, None], answers.unit)
    sizes = (gaps.square() / gaps.square().mean(0).clamp(min=1e-12)).sum(1)
    order = sizes.argsort(descending=True, stable=True)[:_RANKED_INPUTS]
    return order[sizes[order] > 0].tolist()


@dataclass(frozen=True)
class _Part:
    """What the rest of the search needs of Y's numbers, or of one of its categories.

    `residuals` are its leading columns, and `means` the inputs' mean answers in the columns that
    `names` has; a component has no name. The inner products of `views`, which are unit vectors, say
    how alike two answers are.
    """

    residuals: Tensor
    means: Tensor
    names: list[str | None]
    views: list[Tensor]
    shapes: Tensor | None = None


def bank_of_answers(
    answers: Answers, x: Features, y: Features, likelihood: Tensor | None, rng: Rng
) -> Bank:
    """`x` has a row for each input. `likelihood` is a model's log-density of each answer."""
    bank, share = Bank(), 1 / (bool(y.numeric_names) + len(y.category_names))
    parts = [_add_numbers(bank, answers, y, share, rng)] if y.numeric_names else []
    parts += [_add_classes(bank, answers, y, j, share) for j in range(len(y.category_names))]
    views = [view for part in parts for view in part.views]
    if likelihood is not None:
        bank.add("likelihood", likelihood[:, None], _LIKELIHOOD)
    elif answers.sizes.max() > 2:
        typical = [(view * answers.mean(view)[answers.unit]).sum(1) for view in views]
        bank.add("diversity", torch.stack(typical, 1), _DIVERSITY * len(typical) ** 0.5)
    _add_at_each_input(bank, answers, views)

    residuals = torch.cat([part.residuals for part in parts], 1)[:, :_FOLLOWED]
    means = torch.cat([part.means for part in parts], 1)[:, :_FOLLOWED]
    regions, where = _regions(ranks(means), [n for part in parts for n in part.names][:_FOLLOWED])
    # Each column can change in a part of its own, and each adds its own mean as a place to look.
    # So this search grows with the square of the columns.
    prior = _ALONG_ANSWERS * residuals.shape[1] ** 2
    bank.add_across("along the answers", residuals, regions[answers.unit], prior, where, singly=0.5)
    _add_along_x(bank, answers, x, residuals, parts[0].shapes, rng)
    return bank


def _add_classes(bank: Bank, answers: Answers, y: Features, column: int, share: float) -> _Part:
    hot, classes = y.class_indicators(column, _SINGLED_OUT)
    names: list[str | None] = [f"{y.category_names[column]} = {each}" for each in classes]
    bank.add("location", hot, _LOCATION * share, names)
    # The last class's residual follows from the others'.
    residuals = answers.centre(hot[:, : min(_FOLLOWED_CLASSES, max(1, len(classes) - 1))])
    views = [torch.cat([hot, 1 - hot.sum(1, True)], 1)] if column < _FOLLOWED else []
    return _Part(residuals, answers.mean(hot[:, :_FOLLOWED]), names[:_FOLLOWED], views)


def _add_numbers(bank: Bank, answers: Answers, y: Features, share: float, rng: Rng) -> _Part:
    values, names = y.numeric, list(y.numeric_names)
    vectors = (values - values.mean(0)).split(y.schema.form.views or len(names), 1)
    views = [normalize(each) for each in vectors if each.shape[1] > 1]
    wide = len(names) > _COMPONENTS
    if wide:
        share, residuals = share / 2, answers.centre(values)
        widest = residuals.square().sum(0).topk(min(len(names), _SINGLED_OUT)).indices.sort().values
        singled_out = [names[j] for j in widest.tolist()]
        bank.add("location", _signed_ranks(residuals[:, widest]), _LOCATION * share, singled_out)
        values = compress(values, _COMPONENTS, rng)
        names = [f"component {j + 1}" for j in range(values.shape[1])]
    residuals, means, width = answers.centre(values), answers.mean(values), len(names)
    located = _signed_ranks(residuals)
    bank.add("location", located, _LOCATION * share, names)

    whitener, scale = _whitener(residuals)
    white = (residuals @ whitener).clamp(-4, 4)
    # Towards or away from the mean of all inputs, as a timid or an overfitted model errs.
    outward = (white * ((means - means.mean(0)) @ whitener)[answers.unit]).sum(1, True)
    prior = _ALONG_ANSWERS * share * 1.5 * width
    bank.add("along the answers", _signed_ranks(outward), prior, ["outward"])

    if answers.sizes.max() > 2:
        bank.add("spread", white.square().sum(1, True), _SPREAD * share * min(2, width))
        bank.add("spread", (residuals / scale).clamp(-4, 4).square(), _SPREAD * share / 2, names)
        sizes = answers.mean(residuals.square()).sqrt().clamp(min=1e-20)[answers.unit]
        shapes = shape_scores(ranks((residuals / sizes)[:, :_SHAPED]))
    else:
        # Two answers lie equally far from their own mean, so they are ranked among all inputs'.
        located = ranks(values)
        bank.add("spread", (located - 0.5).abs(), _SPREAD * share / 2 * min(1, width / 4), names)
        shapes = shape_scores(located[:, :_SHAPED])
    if width > 1:
        count, scores = min(width, _CORRELATED), unit_scale(located)
        a, b = torch.triu_indices(count, count, 1, device="cpu").tolist()
        pairs = [f"{names[i]} with {names[j]}" for i, j in zip(a, b, strict=True)]
        bank.add("correlation", scores[:, a] * scores[:, b], _CORRELATION * share, pairs)
    twice = [name for name in names[:_SHAPED] for _ in range(2)]
    bank.add("shape", shapes[..., 2:].flatten(1), _SHAPE * share, twice)

    views = views or [normalize(fourier_features(white, rng.normal(width, _VIEW_WAVES)))]
    followed = [None if wide else name for name in names[:_FOLLOWED]]
    return _Part(white[:, :_FOLLOWED], means[:, :_FOLLOWED], followed, views, shapes)


def _add_at_each_input(bank: Bank, answers: Answers, views: list[Tensor]) -> None:
    """A change of any kind at each input shows in the answers of one side being alike."""
    # A lone answer on a side has no other to be like, and the linear features cover that case.
    if min(int(answers.second.sum()), int((~answers.second).sum())) <= len(answers.sizes):
        return
    a, b = answers.pairs(_COMPARED_PAIRS)
    likeness = torch.stack([(v[a] * v[b]).sum(1) for v in map(answers.centre, views)]).sum(0)
    family = Family("at each input", None, _AT_EACH_INPUT)
    bank.add_statistic(family, partial(sums_of_pairs, (a, b), likeness))


def _add_along_x(
    bank: Bank, answers: Answers, x: Features, residuals: Tensor, shapes: Tensor | None, rng: Rng
) -> None:
    columns = Columns.of(x, rng)
    points = columns.points
    positions = Waves.fit(points, rng)(points, answers.unit)
    bank.add_local("along X", residuals[:, :1], positions, _LOCAL, _SOMEWHERE)
    known = 1 if len(answers.unit) >= _MANY_ANSWERS * len(points) else _OF_FEW_ANSWERS
    if shapes is not None and columns.width <= _FEW_COLUMNS:
        # Neighbours may share any feature of their ranks: a kernel in X times one in Y.
        law = legendre(shapes[:, 0, 0], 4)
        bank.add_local("law along X", law, positions, (0, known * _LOCAL_LAW), _SOMEWHERE)
    if columns.width > MOST_SLOPES or len(columns.coordinates.inputs.numbers.mean):
        # No one column of an embedding means anything.
        components = ranks(compress(columns.linear, _FOLLOWED, rng))
        regions, where = _regions(components, [None] * components.shape[1])
    else:
        numbers = [j for j, name in enumerate(columns.names) if name not in x.category_names]
        regions, where = _regions(columns.rank[:, numbers], [columns.names[j] for j in numbers])
    for j, name in enumerate(x.category_names):
        if len(x.levels[j]) == 1:
            continue
        repeated = min(_REGION_LEVELS, int((x.codes[:, j].bincount() > 1).sum()))
        regions = torch.cat([regions, one_hot(x.codes[:, j], repeated)], 1)
        where += [f"where {name} is {level}" for level in x.levels[j][:repeated]]
    if not where:
        return
    # Wide answers are followed along many columns by their leading ones only.
    leading, regions = residuals[:, : max(1, _MOST_CROSSED // len(where))], regions[answers.unit]
    bank.add_across("along X", leading, regions, _ALONG_X, where, singly=0.5)
    if shapes is not None:
        spread = shapes[:, :, 1].sum(1, True)
        bank.add_across("spread along X", spread, regions, known * _SPREAD_ALONG_X, where)
        bank.add_across("shape along X", shapes[:, :1, 2], regions, _SHAPE_ALONG_X, where)


def _regions(rank: Tensor, names: list[str | None]) -> tuple[Tensor, list[str]]:
    """A slope and two tails for each column of ranks, and the words for each."""
    tails = (((end - 1) / _TAIL + 1).clamp(0, 0.5) for end in (1 - rank, rank))
    phrases = [
        _SOMEWHERE if name is None else phrase.format(name)
        for phrase in ("along {}", "where {} is low", "where {} is high")
        for name in names
    ]
    return torch.cat([rank - 0.5, *tails], 1), phrases


def _whitener(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that takes the residuals to unit covariance, and each one's standard deviation."""
    covariance = widen(residuals.T @ residuals / len(residuals)).cpu()
    scale = covariance.diagonal().sqrt().clamp(min=1e-6 * float(covariance.max()) ** 0.5 + 1e-20)
    sizes, vectors = torch.linalg.eigh(covariance / scale / scale[:, None])
    whitener = (vectors / (sizes.clamp(min=0) + _RIDGE).sqrt()) @ vectors.T / scale[:, None]
    return narrow(whitener, residuals), narrow(scale, residuals)


def _signed_ranks(residuals: Tensor) -> Tensor:
    """For one answer a side, their sum is Wilcoxon's statistic."""
    return residuals.sign() * ranks(residuals.abs())
