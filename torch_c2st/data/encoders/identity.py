"""Know an encoder again when a saved model is loaded, though its code is never saved."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.data.encoders.encoder import Encoder, EncoderSpec, load_encoder
from torch_c2st.data.encoders.pretrained import Pretrained
from torch_c2st.data.encoders.probes import make_batch
from torch_c2st.errors import InputError, require

# Half precision, or another device, moves features by less than this share of their length.
_SLACK = 0.03
_KEPT_VALUES = 512
# Release 0.4 ran only these steps of a card, and a dense layer only if it was in safetensors.
_CARD_STEPS_OF_OLD_FILES = (
    ("Transformer", "Pooling", "Normalize", "Dense"),
    ("Transformer", "Pooling", "Normalize"),
)


class KeptEncoder:
    """The encoder of a model that is saved, with the `record` by which it is known again.

    It is no module, so the caller's own one is neither moved nor saved with that model.
    """

    def __init__(self, spec: EncoderSpec, device: torch.device | None = None) -> None:
        self.spec, self.loaded = spec, load_encoder(spec, "x_encoder", device)
        self.record: dict[str, Any] | None = None

    def fitted_on(self, probe: dict[str, Any] | None) -> "KeptEncoder":
        self.record = identity(self.loaded, probe)
        return self

    def state(self) -> dict[str, Any]:
        """Its name, or else whether there is one."""
        name = str(self.spec) if isinstance(self.spec, str | Path) else self.spec is not None
        as_released = self.loaded is not None and self.loaded.as_released
        return {"name": name, "record": self.record, "as_released": as_released}

    @classmethod
    def from_state(
        cls,
        state: dict[str, Any],
        given: EncoderSpec,
        path: object,
        device: torch.device | None = None,
    ) -> "KeptEncoder":
        name = state["name"]
        require(
            name is not True or given is not None,
            "This was fitted with an encoder, which is code and is not saved. Pass it as "
            "x_encoder=.",
        )
        require(name or given is None, "This was fitted with no encoder. Leave x_encoder= out.")
        kept = cls(name if name and given is None else given, device)
        kept.record = state["record"]
        if kept.loaded and state["as_released"]:
            kept.loaded.read_as_released()
        check_identity(kept.loaded, kept.record, path)
        return kept


def identity(encoder: Encoder | None, probe: dict[str, Any] | None) -> dict[str, Any] | None:
    """Its features of a made-up batch, or if it refuses that, some of its weights."""
    if encoder is None:
        return None
    # The user's code may fail in any way on rows that are not real.
    with suppress(Exception):
        features = encoder.encode(make_batch(probe or {}))
        if isinstance(features, dict):
            features = torch.cat([each.cpu() for each in features.values()], 1)
        if features.isfinite().all():
            return {"probe": probe, "values": _some(features)}
    module = encoder.function
    module = module.model if isinstance(module, Pretrained) else module
    weights = list(map(_some, module.parameters())) if isinstance(module, nn.Module) else []
    return {"probe": None, "values": _some(torch.cat(weights))} if weights else None


def _some(values: Tensor) -> Tensor:
    flat = values.detach().flatten()
    return flat[:: max(1, len(flat) // _KEPT_VALUES)].cpu().float()


def check_identity(encoder: Encoder | None, stored: dict[str, Any] | None, path: object) -> None:
    if encoder is None:
        return
    if stored is None:
        warnings.warn(
            f"{path} holds no record of its encoder, so x_encoder= cannot be checked. With any "
            "other than the one that it was fitted with, its answers mean nothing.",
            stacklevel=5,
        )
        return
    if _gives(encoder, stored):
        return
    # New rows must be encoded as the stored ones were, though the whole card is now followed.
    for kinds in _CARD_STEPS_OF_OLD_FILES:
        for model in encoder.named_models:
            model.keep_card_steps(kinds)
        if encoder.named_models and _gives(encoder, stored):
            return
    raise InputError(
        f"{path} was fitted with another encoder, or this one's weights have changed since. Pass "
        "the same x_encoder= as it then was, or fit again."
    )


def _gives(encoder: Encoder, stored: dict[str, Any]) -> bool:
    found, expected = identity(encoder, stored["probe"]), stored["values"].cpu()
    if found is None or found["values"].shape != expected.shape:
        return False
    return bool((found["values"] - expected).norm() <= _SLACK * expected.norm())
