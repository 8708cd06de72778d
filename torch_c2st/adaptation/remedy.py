"""What `adapt` returns: a correction to apply and to keep, with the evidence for it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_c2st import formats
from torch_c2st.adaptation.corrections import Mixture
from torch_c2st.adaptation.frozen import BEST
from torch_c2st.adaptation.retraining import Predict
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.encoders.identity import KeptEncoder
from torch_c2st.data.features import Features, later_table
from torch_c2st.data.groups import Group
from torch_c2st.data.inputs import Data
from torch_c2st.data.outputs import Outputs, read_guess
from torch_c2st.data.schema import Schema
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import InputError, require, require_choice
from torch_c2st.findings import Interval, Label, Option, RemedyData, Score
from torch_c2st.formats import FilePath
from torch_c2st.result import Presentable
from torch_c2st.runtime import analysis_mode, chunks, has_float64

_BATCH_ROWS = 4096
_NO_MODEL = (
    "This remedy was read from JSON, which holds only its figures. Use save and load_remedy."
)


@dataclass(frozen=True)
class Reading:
    """How later rows and their predictions are read.

    Numbers that float32 cannot hold are first standardised by `scale`, their mean and spread.
    """

    schema: Schema
    outputs: Outputs
    scale: Tensor | None = None


class Remedy(Presentable, nn.Module):
    """What `adapt` returns. `remedy(x, predictions)` gives corrected predictions, without gradient.

    They have the shape of the predictions, and `classes` names their columns. `gain` is how much
    better the metric is on new rows, and `options` has each plain remedy's.

    >>> import torch
    >>> from torch_c2st import adapt
    >>> x1, x2, e1, e2 = torch.randn(4, 300, generator=torch.Generator().manual_seed(0))
    >>> remedy = adapt(x1, x1 + e1, x2, x2 + e2 + 2, predictions=(x1, x2))
    >>> round(float(remedy([0.0], [0.0])))
    2
    """

    kind = "remedy"

    def __init__(
        self,
        findings: RemedyData,
        blend: Mixture | None = None,
        reading: Reading | None = None,
        encoder: KeptEncoder | None = None,
        retrained: Predict | None = None,
        report: ShiftReport | Callable[[], ShiftReport] | None = None,
    ) -> None:
        super().__init__()
        self._findings, self.blend, self._reading = findings, blend, reading
        self._report = report
        self._encoder = encoder or KeptEncoder(None)
        # In a tuple, so that the caller's own module is neither moved nor saved with this one.
        self._retrained = (retrained,)
        self.eval()

    @property
    def gain(self) -> Interval | None:
        """`estimate`, `low` and `high`. None without new labels, since nothing was measured."""
        return self._findings["gain"]

    @property
    def options(self) -> list[Option]:
        """Each has a `name`, its `loss` and `gain` by itself, and its `weight` in the blend."""
        return self._findings["options"]

    @property
    def scorecard(self) -> list[Score]:
        """Each metric's `name`, its value `before` and `after` the remedy, and their `change`."""
        return self._findings["scorecard"]

    @property
    def report(self) -> ShiftReport | None:
        """The diagnosis of the labelled rows, which is not saved. A slow one runs on first use."""
        if callable(self._report):
            with analysis_mode():
                self._report = self._report()
        return self._report

    @property
    def classes(self) -> list[Label]:
        return self._findings["classes"]

    @property
    def warnings(self) -> list[str]:
        return self._findings["warnings"]

    def forward(self, x: Data, predictions: Any = None, *, option: str | None = None) -> Any:
        """`option` names one plain remedy, to use in place of the chosen blend."""
        if (retrained := self._retrained[0]) is not None:
            require(option is None, "With fit=, only the best model is kept. Leave out option=.")
            return retrained(x)
        if self.blend is None or self._reading is None:
            raise InputError(_NO_MODEL)
        if option is not None:
            require_choice("option", option, [each["name"] for each in self.options])
        require(
            (predictions is None) == (self.blend.probe is not None),
            "Pass the model's predictions at these rows too, as remedy(x, predictions)."
            if predictions is None
            else "This remedy was fitted without predictions, and is its own model. Pass X alone.",
        )
        like, outputs = self.blend.frame.centres, self._reading.outputs
        schema, scale = self._reading.schema, self._reading.scale
        with analysis_mode():
            group, guess, given = Group.read(x, None, self._encoder.loaded), None, None
            table, _ = later_table(group.x, schema, "keep")
            # Unless that was refused, a row with a missing value rests on its other columns.
            require(
                self._findings["settings"]["missing"] != "raise" or not table.incomplete.any(),
                f"x has a missing or infinite value in row {table.incomplete.argmax()}. Fill it "
                'in, or fit the remedy with adapt(missing="keep").',
            )
            if predictions is not None:
                guess = read_guess(group.aligned(predictions, "predictions"), "predictions")
                guess.require_rows(len(table))
                require(
                    not guess.incomplete.any(),
                    f"Row {guess.incomplete.argmax()} of predictions is not finite. Mend it.",
                )
                given = outputs.read(guess)
                given = given if scale is None else (given - scale[0]) / scale[1]
            parts = []
            for rows in chunks(len(table), _BATCH_ROWS):
                values = (
                    Features.read(table[np.arange(rows.start, rows.stop)], schema, like.device)
                    .bounded()
                    .to(like)
                )
                own = None if given is None else given[rows].to(like)
                parts.append(self.blend(values, own, option or BEST))
        corrected = torch.cat(parts)
        if scale is not None:
            corrected = scale[0] + scale[1] * corrected.cpu()
            corrected = corrected.to(like.device) if has_float64(like.device) else corrected
        return outputs.as_given(corrected, guess)

    def renumber(self, rows: Sequence[int], reference: Sequence[int]) -> None:
        """Call row i `rows[i]` among the new rows, and `reference[i]` among the old."""
        self._findings["suspects"] = [rows[row] for row in self._findings["suspects"]]
        if callable(later := self._report):
            self._report = lambda: later().renumbered(rows, reference)
        elif later is not None:
            self._report = later.renumbered(rows, reference)

    def to_dict(self) -> RemedyData:
        """The figures as plain JSON values, with a format version."""
        return copy.deepcopy(self._findings)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_dict`. The result has the figures, and cannot correct predictions."""
        required = sorted(RemedyData.__required_keys__)
        return cls(cast(RemedyData, formats.read_answer("remedy", data, required)))

    def save(self, path: FilePath) -> None:
        """Write one npz file, whole or not at all, with no pickle."""
        require(
            self._retrained[0] is None,
            "With fit=, the remedy is your own model. Save it in its own way, and the figures with "
            "to_json().",
        )
        if self.blend is None or self._reading is None:
            raise InputError(_NO_MODEL)
        state = {
            "findings": self._findings,
            "blend": self.blend,
            "reading": self._reading,
            "encoder": self._encoder.state(),
        }
        formats.save(path, "remedy", state)

    @classmethod
    def load(cls, path: FilePath, device: torch.device, x_encoder: EncoderSpec) -> Self:
        with formats.loading(path, "remedy") as state:
            reading = formats.rebuilt(Reading, state["reading"])
            encoder = KeptEncoder.from_state(state["encoder"], x_encoder, path)
            remedy = cls(state["findings"], state["blend"], reading, encoder)
        return remedy.to(device)
