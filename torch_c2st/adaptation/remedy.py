"""What `adapt` returns: a correction to apply and to keep, with the evidence for it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import torch
from torch import nn

from torch_c2st import formats
from torch_c2st.adaptation.corrections import Blend
from torch_c2st.adaptation.frozen import BEST
from torch_c2st.adaptation.retraining import Predict
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.encoders.identity import KeptEncoder
from torch_c2st.data.features import read_later
from torch_c2st.data.groups import Group
from torch_c2st.data.inputs import Data
from torch_c2st.data.outputs import Outputs, read_guess
from torch_c2st.data.schema import Schema
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import InputError, require, require_choice
from torch_c2st.findings import Interval, Label, Option, RemedyData
from torch_c2st.formats import FilePath
from torch_c2st.result import Presentable
from torch_c2st.runtime import analysis_mode, chunks

_BATCH_ROWS = 8192
_NO_MODEL = (
    "This remedy was read from JSON, which holds only its figures. Use save and load_remedy."
)


@dataclass(frozen=True)
class Reading:
    """How later rows and their predictions are read."""

    schema: Schema
    outputs: Outputs


class Remedy(Presentable, nn.Module):
    """What `adapt` returns. `remedy(x, predictions)` gives corrected predictions, without gradient.

    They have the shape of the predictions, and `classes` names their columns. `gain` is the fall in
    the loss on new rows, and `options` has each plain remedy's. `report` is the diagnosis of the
    same rows, which is not saved.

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
        blend: Blend | None = None,
        reading: Reading | None = None,
        encoder: KeptEncoder | None = None,
        retrained: Predict | None = None,
        report: ShiftReport | None = None,
    ) -> None:
        super().__init__()
        self._findings, self.blend, self._reading = findings, blend, reading
        self.report = report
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
        like, outputs = self.blend.alignment.scale, self._reading.outputs
        # A row must get an answer, so one with a missing value rests on its other columns.
        missing = "raise" if self._findings["settings"]["missing"] == "raise" else "keep"
        with analysis_mode():
            group, guess, given = Group.read(x, None, self._encoder.loaded), None, None
            values, _ = read_later(group.x, self._reading.schema, missing, like)
            if predictions is not None:
                guess = read_guess(group.aligned(predictions, "predictions"), "predictions")
                guess.require_rows(len(values))
                require(
                    not guess.incomplete.any(),
                    f"Row {guess.incomplete.argmax()} of predictions is not finite. Mend it.",
                )
                given = outputs.read(guess).to(like)
            parts = [
                self.blend(values[rows], None if given is None else given[rows], option or BEST)
                for rows in chunks(len(values), _BATCH_ROWS)
            ]
        return outputs.as_given(torch.cat(parts), guess)

    def renumber(self, rows: Sequence[int], reference: Sequence[int]) -> None:
        """Call row i `rows[i]` among the new rows, and `reference[i]` among the old."""
        self._findings["suspects"] = [rows[row] for row in self._findings["suspects"]]
        self.report = self.report and self.report.renumbered(rows, reference)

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
