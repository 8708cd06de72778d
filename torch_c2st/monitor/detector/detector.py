"""The detector that users hold."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_c2st.api.calls import Device, Missing, checked_call, recorded
from torch_c2st.checks.dependence import notice_in_x, notice_in_y
from torch_c2st.data.column_kinds import Types
from torch_c2st.data.encoder_identity import (
    check_identity,
    encoder_for_loading,
    encoder_state,
    identity,
)
from torch_c2st.data.encoders import EncoderSpec, load_encoder
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.reading import read_pair
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.data.schema import Schema
from torch_c2st.data.table import index_notes
from torch_c2st.errors import blamed_on, require, require_choice, require_count, require_share
from torch_c2st.functional.serial import long_run_ratio
from torch_c2st.io.writing import FilePath, load_archive, rebuilt, save_archive
from torch_c2st.learners.additive.growing import FITTING_ROWS
from torch_c2st.learners.fitting import Prediction
from torch_c2st.monitor.detector.evidence import Evidence, Layout, Scores
from torch_c2st.monitor.detector.models import MOST_RESPONSES, ConceptModel, CovariateModel
from torch_c2st.result import Result
from torch_c2st.runtime import analysis_mode

FORMAT_VERSION = 2
_FEWEST_ROWS = 100
# Below this mean weight, most of a batch lies where the reference says nothing.
_MOSTLY_OUTSIDE, _ALL_OUTSIDE = 0.7, 0.01
_WEAK_MODEL = 0.5
_MOST_CLASSES = 2048
# Components fit the rows that they were learned from better than any later ones, which would look
# like a change. So one row in this many gives a wide Y's components, and is not modelled.
_DESCRIBING = 5


@dataclass(frozen=True)
class _Reference:
    x: Schema
    y: Schema | None
    covariate: CovariateModel
    concept: ConceptModel | None
    notes: list[str]
    encoder: dict[str, Any] | None = None


class ShiftDetector:
    """Fit a reference once, then test batches or add up their evidence. See docs/time.md.

    Args:
        alpha: For `test`, the level. For `update`, the chance of any false alarm in the whole run.
        seed, device, x_encoder, types, missing: As in `conditional_test`.

    References:
        Shin, Ramdas and Rinaldo (2024), E-detectors, New England Journal of Statistics in Data
        Science 2, for sums of likelihood ratios over starting points.

    >>> x, noise = torch.randn(2, 1400, generator=torch.Generator().manual_seed(0))
    >>> detector = ShiftDetector().fit(x[:1000], x[:1000] + noise[:1000])
    >>> detector.update(x[1000:1200] + 0.5, x[1000:1200] + 0.5 + noise[1000:1200])["alarm"]
    False
    >>> detector.update(x[1200:], x[1200:] + 1 + noise[1200:])["alarm"]
    True
    """

    def __init__(
        self,
        alpha: float = 0.05,
        *,
        seed: int = 0,
        device: Device = None,
        x_encoder: EncoderSpec = None,
        types: Types | None = None,
        missing: Missing = "raise",
    ) -> None:
        require_share("alpha", alpha)
        require_count("seed", seed, 0)
        require_choice("missing", missing, ("raise", "drop", "keep"))
        self.alpha, self.seed, self.types, self.missing = float(alpha), int(seed), types, missing
        self._device, self._encoder_spec = device, x_encoder
        target = None if device is None else choose_device(device, [])
        self._encoder = load_encoder(x_encoder, "x_encoder", target)
        self._reference: _Reference | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the evidence and keep the reference. The next run spends alpha anew."""
        self._evidence = {"covariate": Evidence(), "concept": Evidence()}

    def fit(self, x: Data, y: Data | None = None, *, time: Values | bool | None = None) -> Self:
        """Learn the reference. Without `y`, only X is watched.

        With `time`, or if the rows plainly depend on their neighbours, the persistence of the
        noise is measured, and batches are taken to arrive in time order with the same.
        """
        with checked_call(self.alpha, progress=None):
            notes = index_notes((x,), y, "y") + index_notes((x, y), time, "time")
            x, y = read_pair(x, y, self._encoder, labelled=None)
            sample, rng = prepare(
                [(x, y)],
                seed=self.seed,
                device=self._device,
                types=self.types,
                time=time if time is None or isinstance(time, bool) else (time,),
                missing=self.missing,
                labelled=y is not None,
                whole_x=True,
            )
            require(
                len(sample) >= _FEWEST_ROWS,
                f"The reference has {len(sample)} rows, and a detector needs {_FEWEST_ROWS}.",
            )
            notes = list(dict.fromkeys([*notes, *sample.notes]))
            inputs = sample.all_x or sample
            if len(inputs) > FITTING_ROWS:
                notes.append(f"The reference is a random {FITTING_ROWS:,} of the rows.")
            sample, inputs = sample[:FITTING_ROWS], inputs[:FITTING_ROWS]
            schema, y_schema, concept = Schema.of(inputs.x), None, None
            values = schema.reread(inputs.x).values
            require(values.shape[1] > 0, "X has only identifiers. Pass columns that repeat.")
            covariate, features = CovariateModel.fit(values, schema, rng)
            dependent = bool(notice_in_x(inputs).warnings)
            covariate = _timed(covariate, features[:, :24], inputs, dependent)
            if y is not None:
                wide = sample.y.numeric.shape[1] > MOST_RESPONSES
                described = len(sample) // _DESCRIBING * wide
                y_schema = Schema.of(
                    sample.y, most_levels=_MOST_CLASSES, scale_rows=described or None
                )
                values, labels = schema.reread(sample.x).values, y_schema.reread(sample.y).values
                require(
                    bool((labels != labels[:1]).any()),
                    "y has nothing to learn: it never varies or never repeats.",
                )
                schemas, sample = (schema, y_schema), sample[described:]
                concept, residuals, fit = ConceptModel.fit(values, labels, schemas, described, rng)
                dependent = bool(notice_in_y(sample, Prediction(residuals, 0 * residuals)).warnings)
                concept = _timed(concept, residuals, sample, dependent)
                if schema.image_shape and fit < _WEAK_MODEL:
                    notes.append(
                        f"X is raw pixels, which explain only {max(fit, 0):.0%} of Y here, so a "
                        "change in what the images show can raise an alarm. Pass x_encoder=."
                    )
            encoder = identity(self._encoder, self._encoder.probe if self._encoder else None)
        self._reference = _Reference(schema, y_schema, covariate, concept, notes, encoder)
        self.reset()
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return self

    def test(self, x: Data, y: Data | None = None) -> Result:
        """Test one batch against the reference: Y given X, or without `y`, X. No state changes."""
        reference = self._fitted()
        with analysis_mode():
            scores, doubts = self._score(x, y, both=False)
            ((question, batch),) = scores.items()
            layout = self._layout(question)
            sizes, pvalues = layout.test(batch.totals())
        best, count = int(pvalues.argmin()), len(batch.terms)
        used = float(batch.weights[:, 0].sum())
        blind = used <= _ALL_OUTSIDE * count
        moved: dict[str, float] = {}
        for place in pvalues.argsort(stable=True)[:20].tolist():
            moved.setdefault(layout.names[place], float(pvalues[place]))
        return Result(
            "detector",
            0.0 if blind else float(sizes[best].abs()),
            1.0 if blind else float(pvalues[best]),
            self.alpha,
            "conditional" if question == "concept" else "marginal",
            doubts[-1] if blind else None,
            [*reference.notes, *doubts],
            {
                "rows": [reference.covariate.rows, count],
                "rows_used": reference.covariate.rows + round(used),
                "persistence": layout.persistence,
            },
            recorded({"seed": self.seed, "x_encoder": self._encoder_spec, "missing": self.missing}),
            {"strongest": layout.names[best]}
            if question == "concept"
            else {"columns": [{"column": name, "pvalue": p} for name, p in moved.items()]},
        )

    def update(self, x: Data, y: Data | None = None) -> dict[str, Any]:
        """Add a batch of any size to the evidence.

        Returns:
            `alarm`, `pvalue`, `rows`, `since` and `strongest` for the `question` that this batch
            can answer: "concept" if it has labels, and otherwise "covariate". An alarm stays on
            until `reset`. Also `concept_alarm`, `covariate_alarm` and `warnings`.
        """
        with analysis_mode():
            scores, doubts = self._score(x, y, both=True)
            for question, batch in scores.items():
                self._evidence[question].add(batch, self._layout(question))
        alarms = {f"{name}_alarm": e.pvalue <= self.alpha for name, e in self._evidence.items()}
        evidence, alarm = self._evidence[question], alarms[f"{question}_alarm"]
        return {
            "alarm": alarm,
            "question": question,
            "pvalue": evidence.pvalue,
            "rows": evidence.rows,
            "since": evidence.since if alarm else None,
            "strongest": evidence.strongest if alarm else None,
            **alarms,
            "warnings": [*self._fitted().notes, *doubts],
        }

    def save(self, path: FilePath) -> None:
        """Write the reference and the evidence to one npz file, whole or not at all."""
        state = {
            "settings": {"alpha": self.alpha, "seed": self.seed, "missing": self.missing},
            "types": self.types and {str(name): kind for name, kind in self.types.items()},
            "encoder": encoder_state(self._encoder_spec),
            "reference": asdict(self._fitted()),
            "evidence": {name: asdict(evidence) for name, evidence in self._evidence.items()},
        }
        save_archive(path, "detector", FORMAT_VERSION, state)

    @classmethod
    def load(cls, path: FilePath, *, device: Device = None, x_encoder: EncoderSpec = None) -> Self:
        """Read what `save` wrote, and go on exactly. Pass again any encoder that is code."""
        state = load_archive(path, "detector", FORMAT_VERSION, choose_device(device, []))
        with blamed_on(f"{path} is not a whole saved detector", "Save it again."):
            encoder = encoder_for_loading(state["encoder"], x_encoder)
            detector = cls(
                **state["settings"], device=device, x_encoder=encoder, types=state["types"]
            )
            detector._reference = rebuilt(_Reference, state["reference"])
            detector._evidence = {k: Evidence(**state["evidence"][k]) for k in detector._evidence}
        with analysis_mode():
            check_identity(detector._encoder, detector._fitted().encoder, path)
        return detector

    def _fitted(self) -> _Reference:
        require(self._reference is not None, "The detector has no reference. Call fit(x, y) first.")
        assert self._reference is not None
        return self._reference

    def _layout(self, question: str) -> Layout:
        return getattr(self._fitted(), question).layout

    def _score(self, x: Any, y: Any, *, both: bool) -> tuple[dict[str, Scores], list[str]]:
        """The scores of each question that is asked, with the batch's own question last."""
        reference = self._fitted()
        require(y is None or reference.y is not None, "The reference has no labels. Fit it with y.")
        doubts = index_notes((x,), y, "y")
        x, y = read_pair(x, y, self._encoder, labelled=None)
        device = reference.covariate.means.device
        rows = reference.x.read(x, "x", self.missing, device)
        gaps, labels = rows.gaps & (self.missing == "drop"), None
        if y is not None and reference.y is not None:
            labels = reference.y.read(y, "y", self.missing, device)
            require(
                len(labels.values) == len(rows.values),
                f"x has {len(rows.values)} rows but y has {len(labels.values)}. They must match.",
            )
        if dropped := int(gaps.sum()):
            doubts.append(f"Dropped {dropped} of {len(gaps)} rows for missing values.")
        scores, kept = {}, torch.from_numpy(~gaps).to(device)
        if both or labels is None:
            scores["covariate"] = reference.covariate.scores(
                rows.values[kept], ~rows.unfamiliar[kept]
            )
        if labels is None or reference.concept is None:
            return scores, doubts
        if pending := int((labels.gaps & ~gaps).sum()):
            doubts.append(
                f"Dropped {pending} of {len(gaps)} rows with no label. They still count for X."
            )
        kept = torch.from_numpy(~(gaps | labels.gaps)).to(device)
        # A batch with no label at all can answer only the question of X.
        if kept.any() or not both:
            scores["concept"] = reference.concept.scores(
                rows.values[kept], labels.values[kept], ~rows.unfamiliar[kept]
            )
            if (trust := float(scores["concept"].weights[:, 0].mean())) < _MOSTLY_OUTSIDE:
                doubts.append(
                    f"{1 - trust:.0%} of this batch lies outside the reference's X, where a change "
                    "cannot be seen. Fit the detector again with such rows."
                )
        return scores, doubts


def _timed(model: Any, terms: Tensor, sample: Sample, dependent: bool) -> Any:
    """The model with the persistence of its terms, if the rows have an order that matters."""
    if sample.moments is None and not dependent:
        return model
    span = long_run_ratio(terms, sample.origin if sample.moments is None else sample.moments)
    return replace(model, layout=replace(model.layout, persistence=span))
