"""A fitted density ratio to keep: it weights new rows, moves between devices, and is saved."""

import math
from typing import Self

import torch
from torch import Tensor, nn

from torch_c2st import formats
from torch_c2st.checks.overlap import judge_weights
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.encoders.identity import KeptEncoder
from torch_c2st.data.features import Features, read_later
from torch_c2st.data.groups import Group
from torch_c2st.data.inputs import Data
from torch_c2st.data.sample import Sample
from torch_c2st.data.schema import Schema
from torch_c2st.data.splits import Split
from torch_c2st.errors import require, require_number
from torch_c2st.findings import Diagnostics, Settings
from torch_c2st.formats import FilePath
from torch_c2st.learners.base import Problem
from torch_c2st.learners.neural.network import HELD_OUT_EVERY, Network, hold_out
from torch_c2st.learners.neural.stacks import Members
from torch_c2st.runtime import Rng, analysis_mode, chunks

_BATCH_ROWS = 2048


class FittedRatio(nn.Module):
    """What `fit_ratio` returns. `ratio(x)` is f1/f2 at each row, an (n,) tensor without gradient.

    `diagnostics` has the effective sample size and the balance of the weights on the fitted rows,
    each from a model that did not train on it. `warnings` says if they are not to be trusted.
    """

    def __init__(
        self, schema: Schema, members: Members, settings: Settings, encoder: KeptEncoder
    ) -> None:
        super().__init__()
        self.schema, self.members, self.settings = schema, members, settings
        self.diagnostics: Diagnostics = {}
        self.warnings: list[str] = []
        self._encoder = encoder
        self.requires_grad_(False).eval()

    @classmethod
    def fit(
        cls,
        sample: Sample,
        network: Network,
        settings: Settings,
        x_encoder: EncoderSpec,
        rng: Rng,
    ) -> Self:
        """Each member stops by another sixth of the rows, and their log-ratios are averaged."""
        kept = sample.x.to_keep()
        schema, values = kept.schema, kept.bounded()
        require(values.shape[1] > 0, "X has only identifiers. Pass columns that repeat.")
        x = Features.raw(values, schema.image_shape)
        everything = Split(
            sample.second.new_ones((HELD_OUT_EVERY, len(x))), torch.zeros_like(sample.group)
        )
        problem = Problem(x, sample.z[:, None], "ratio", everything, clusters=sample.blocks)
        members, stopped_by = network.fit(problem, rng, refit=False), hold_out(problem)[1].float()
        ratio = cls(schema, members, settings, KeptEncoder(x_encoder).fitted_on(sample.probe))
        logs = ratio._log_ratios(values)
        stopped_by = stopped_by + (stopped_by.sum(0) == 0)
        held_out = ratio._tempered((logs * stopped_by).sum(0) / stopped_by.sum(0))
        findings = judge_weights(
            sample, sample.z.mean().logit() - held_out, tempered=ratio._is_tempered
        )
        ratio.diagnostics = findings.diagnostics | {"balance": findings.details["balance"]}
        ratio.warnings = [*sample.notes, *findings.warnings]
        return ratio.to(values.device)

    def forward(self, x: Data) -> Tensor:
        missing, like = self.settings["missing"], self.members.offset
        with analysis_mode():
            group = Group.read(x, None, self._encoder.loaded)
            values, dropped = read_later(group.x, self.schema, missing, like)
            weights = self._tempered(self._log_ratios(values).mean(0)).exp()
        return weights.masked_fill(dropped, 0)

    def _log_ratios(self, values: Tensor) -> Tensor:
        with torch.no_grad():
            parts = [
                self.members.offset - self.members(values[rows])
                for rows in chunks(len(values), _BATCH_ROWS)
            ]
        return torch.cat(parts, 1)[..., 0]

    @property
    def _is_tempered(self) -> bool:
        return self.settings["clip"] is not None or self.settings["flatten"] < 1

    def _tempered(self, log_ratio: Tensor) -> Tensor:
        return (self.settings["flatten"] * log_ratio).clamp(
            max=math.log(self.settings["clip"] or math.inf)
        )

    def train(self, mode: bool = True) -> Self:
        """It stays in eval mode, also inside a model that trains."""
        return super().train(False)

    def save(self, path: FilePath) -> None:
        """Write one npz file, whole or not at all, with no pickle."""
        state = {
            "schema": self.schema,
            "members": self.members.state(),
            "settings": self.settings,
            "encoder": self._encoder.state(),
            "diagnostics": self.diagnostics,
            "warnings": self.warnings,
        }
        formats.save(path, "ratio", state)

    @classmethod
    def load(
        cls,
        path: FilePath,
        device: torch.device,
        x_encoder: EncoderSpec,
        backbone: nn.Module | None,
    ) -> Self:
        with formats.loading(path, "ratio") as state:
            schema = formats.rebuilt(Schema, state["schema"])
            members = Members.from_state(state["members"], backbone)
            encoder = KeptEncoder.from_state(state["encoder"], x_encoder, path)
            ratio = cls(schema, members, state["settings"], encoder)
            ratio.diagnostics, ratio.warnings = state["diagnostics"], state["warnings"]
        return ratio.to(device)


def check_tempering(clip: float | None, flatten: float) -> None:
    if clip is not None:
        require_number("clip", clip, "a number of at least 1", lambda most: most >= 1)
    require_number("flatten", flatten, "a number from 0 to 1", lambda power: 0 <= power <= 1)
