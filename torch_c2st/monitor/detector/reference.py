"""What the detector learns of its reference, and how it reads and scores later rows by that."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from torch_c2st import formats
from torch_c2st.checks.serial import order_in_x, order_in_y
from torch_c2st.data.copies import Copies, copies_in, find_copies
from torch_c2st.data.features import Features
from torch_c2st.data.groups import Group
from torch_c2st.data.repeats import may_repeat
from torch_c2st.data.sample import Sample
from torch_c2st.data.schema import Schema
from torch_c2st.data.tables.table import Table
from torch_c2st.data.tables.tokens import with_tokens
from torch_c2st.errors import InputError
from torch_c2st.inference.persistence import long_run_ratio
from torch_c2st.learners.additive.growing import FITTING_ROWS
from torch_c2st.monitor.detector.evidence import Layout, Scores
from torch_c2st.monitor.detector.memory import MOST_KEPT_ROWS, Kept
from torch_c2st.monitor.detector.models import MOST_RESPONSES, ConceptModel, CovariateModel
from torch_c2st.runtime import Rng

Question = Literal["covariate", "concept"]
_Model = TypeVar("_Model", CovariateModel, ConceptModel)
# Pixels that explain less than this share of Y get a warning.
_WEAK_MODEL = 0.5
_MOST_WATCHED_CLASSES = 2048
# The persistence of X is measured on so many of its features.
_TIMED_FEATURES = 24
# Components fit the rows that they were learned from better than any later ones, which would look
# like a change. So one row in this many gives a wide Y's components, and is not modelled.
_DESCRIBING = 5


@dataclass(frozen=True)
class Reference:
    """`rows` are some of the labelled ones, for a diagnosis. Their places are in time order."""

    x: Schema
    covariate: CovariateModel
    notes: list[str]
    y: Schema | None = None
    concept: ConceptModel | None = None
    rows: Kept | None = None

    @classmethod
    def fit(cls, sample: Sample, rng: Rng) -> "Reference":
        """Rows with no label count for X."""
        notes, all_x = list(sample.notes), sample.all_x or sample
        if len(all_x) > FITTING_ROWS:
            notes.append(f"The reference is a random {FITTING_ROWS:,} of the rows.")
        sample, inputs = sample[:FITTING_ROWS], all_x[:FITTING_ROWS]
        x = inputs.x.to_keep()
        covariate, features = CovariateModel.fit(x, rng)
        rows = round(len(x) * _independent_share(copies_in(inputs, of_x=True)))
        covariate = replace(covariate, rows=rows)
        dependent = order_in_x(inputs) is not None
        covariate = _timed(covariate, features[:, :_TIMED_FEATURES], inputs, dependent)
        if not sample.y.names:
            return cls(x.schema, covariate, notes)

        if sample.target.classes:
            # Two plain numbers too, so that a third is seen to be a new class.
            sample = replace(sample, y=sample.y.as_classes())
        places = all_x.origin.new_zeros(sum(all_x.given))
        places[all_x.origin] = torch.arange(len(all_x), device=places.device)
        x = all_x.x[places[sample.origin]].under(x.schema)
        described = (
            len(sample) // _DESCRIBING if len(sample.y.numeric_names) > MOST_RESPONSES else 0
        )
        y = sample.y.to_keep(_MOST_WATCHED_CLASSES, described or None)
        concept, residuals, explained = ConceptModel.fit(x, y, described, rng)
        modelled = sample[described:]
        dependent = order_in_y(modelled, residuals) is not None
        concept = _timed(concept, residuals, modelled, dependent)
        if x.image_shape and explained < _WEAK_MODEL:
            notes.append(
                f"X is raw pixels, which explain only {max(explained, 0):.0%} of Y here, so a "
                "change in what the images show can raise an alarm. Pass x_encoder=."
            )
        return cls(x.schema, covariate, notes, y.schema, concept, _kept(sample[:MOST_KEPT_ROWS]))

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "Reference":
        """Only the models go to the `device`."""
        models = {name: state[name] for name in ("covariate", "concept")}
        models = apply_to_collection(models, (Tensor, nn.Module), lambda part: part.to(device))
        return formats.rebuilt(cls, state | models)

    def labelled(self) -> tuple[Schema, ConceptModel]:
        if self.y is None or self.concept is None:
            raise InputError("The reference has no labels. Fit it with y.")
        return self.y, self.concept

    def layout(self, question: Question) -> Layout:
        return self.covariate.layout if question == "covariate" else self.labelled()[1].layout

    def labels(self, group: Group, missing: str) -> Table:
        """A later Y, in which a row with no label has a missing value."""
        schema = self.labelled()[0]
        y = with_tokens(group.y, group.tokens, known=True) if schema.form.lexicon else group.y
        return schema.table(y, "y", missing, group.numbering)

    def read(self, group: Group, first_place: int, missing: str, *, waiting: bool = False) -> Kept:
        """If the rows are `waiting`, a missing label is one that has not come yet."""
        x, y = self.x.table(group.x, "x", missing), None
        if group.y is not None:
            y = self.labels(group, "keep" if waiting else missing)
            y.require_rows(len(x))
        return Kept.of(first_place + torch.arange(len(x), device="cpu"), x, y)

    def new_rows(self, rows: Kept, earlier: Kept | None) -> np.ndarray:
        """Marks the labelled rows that are no exact copy of another, here or `earlier`."""
        both, cpu = rows.after(earlier, len(rows) + len(earlier or ())), torch.device("cpu")
        assert both.y is not None
        # Most batches are cleared by a few of their numbers, without reading the earlier rows.
        if may_repeat(Features.raw(both.x.numeric), Features.raw(both.y.numeric)):
            x, y = (
                Features.read(both.x, self.x, cpu),
                Features.read(both.y, self.labelled()[0], cpu),
            )
            if copies := find_copies(x, y, _alternate(len(x), cpu), lone=True):
                return copies.kept[len(x) - len(rows) :].numpy()
        return np.ones(len(rows), bool)

    def scores(self, question: Question, rows: Kept) -> Scores:
        device = self.covariate.means.device
        inputs = Features.read(rows.x, self.x, device)
        x = inputs.bounded()
        familiar = torch.from_numpy(~self.x.unfamiliar(rows.x)).to(device)
        if question == "covariate" or rows.y is None:
            # An X may recur because later rows come from the same list, so none is left out.
            copies = find_copies(inputs, None, _alternate(len(x), device), lone=True)
            return self.covariate.scores(x, familiar).worth(_independent_share(copies))
        schema, concept = self.labelled()
        return concept.scores(x, Features.read(rows.y, schema, device).bounded(), familiar)


def _alternate(rows: int, device: torch.device) -> Tensor:
    """Two sides that no drift can tell apart."""
    return torch.arange(rows, device=device) % 2 == 1


def _independent_share(copies: Copies | None) -> float:
    """Of a mean's information, what its copies leave: n over the sum of their squared counts."""
    return (
        1.0 if copies is None else len(copies.codes) / int(copies.codes.bincount().square().sum())
    )


def _kept(sample: Sample) -> Kept:
    moments = sample.dependence.moments
    places = sample.origin if moments is None else moments.argsort().argsort()
    rows = Kept.of(places.cpu(), sample.x.as_table(), sample.y.as_table())
    return rows[: rows.room]


def _timed(model: _Model, terms: Tensor, sample: Sample, dependent: bool) -> _Model:
    """The model with the persistence of its terms, if the rows have an order that matters."""
    moments = sample.dependence.moments
    if moments is None and not dependent:
        return model
    persistence = long_run_ratio(terms, sample.origin if moments is None else moments)
    return replace(model, layout=replace(model.layout, persistence=persistence))
