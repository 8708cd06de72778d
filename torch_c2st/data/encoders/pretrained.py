"""A Hugging Face model, with its own preprocessing, as a function of images, texts or sounds."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.encoders.sounds import waveform
from torch_c2st.data.tables.forms import is_picture
from torch_c2st.errors import blamed_on, import_extra, listing, require
from torch_c2st.runtime import global_rng_restored

_MOST_TOKENS = 512
_SOUND_INPUTS = ("input_features", "input_values")
# Weights that a checkpoint may lack: the second serves only in training.
_UNUSED = re.compile("pooler|masked_spec_embed")
_LOADING_CURE = "Check the name or folder, the connection, and any package that the reason names."


def mean_of_tokens(states: Tensor, mask: Tensor | None) -> Tensor:
    weight = torch.ones_like(states[..., :1]) if mask is None else mask[..., None].to(states.device)
    return (states.float() * weight).sum(1) / weight.sum(1).clamp(min=1)


def _token_at(states: Tensor, places: Tensor) -> Tensor:
    return states[torch.arange(len(states), device=states.device), places]


# Each pooling of sentence-transformers, in the order that it joins them, with its flag in a card.
POOLINGS: dict[str, tuple[str, Callable[[Tensor, Tensor], Tensor]]] = {
    "cls": ("cls_token", lambda states, mask: _token_at(states, mask.argmax(1))),
    "max": ("max_tokens", lambda states, mask: states.where(mask[..., None] > 0, -1e9).amax(1)),
    "mean": ("mean_tokens", mean_of_tokens),
    "mean_sqrt_len_tokens": (
        "mean_sqrt_len_tokens",
        lambda states, mask: mean_of_tokens(states, mask) * mask.sum(1, True).sqrt(),
    ),
    "weightedmean": (
        "weightedmean_tokens",
        lambda states, mask: mean_of_tokens(states, mask * mask.cumsum(1)),
    ),
    "lasttoken": ("lasttoken", lambda states, mask: _token_at(states, mask.cumsum(1).argmax(1))),
}


def _dense_layer(weight: Tensor, bias: Tensor, activation: Any, values: Tensor) -> Tensor:
    return activation(values @ weight.to(values).T + bias.to(values))


class Pretrained:
    """Texts give what the model's card says, or else the mean of their tokens' states.

    Images give the pooled output, or the class token if the checkpoint has no pooler. Sounds give
    the mean of their frames' states.
    """

    def __init__(self, name: str, argument: str) -> None:
        self.name, self.argument, self.notes = name, argument, dict[str, None]()
        self.transformers = import_extra("transformers", "encoders")
        model, report = self._load(self.transformers.AutoModel, output_loading_info=True)
        absent = sorted(key for key in report["missing_keys"] if not _UNUSED.search(key))
        self.hears = model.main_input_name in _SOUND_INPUTS
        if model.config.is_encoder_decoder and (model.main_input_name == "input_ids" or self.hears):
            model = model.get_encoder()
            absent = [key for key in absent if not key.startswith("decoder.")]
        require(
            not absent,
            f"{argument}={name!r} has no weights for {listing(absent, 3)}, so they would be "
            "random. Save the model again with save_pretrained, or load it yourself and pass it.",
        )
        self.model, self.has_pooler = (
            model.eval(),
            not any("pooler" in key for key in report["missing_keys"]),
        )
        self.two_sided = hasattr(model, "get_text_features") and hasattr(
            model, "get_image_features"
        )

    def move(self, device: torch.device | None) -> None:
        if device is not None and device != self.model.device:
            self.model.to(device)

    def __call__(self, batch: Any) -> Tensor:
        if self.hears:
            rows = isinstance(batch, Mapping) and zip(*batch.values(), strict=True)
            sounds = [dict(zip(batch, row, strict=True)) for row in rows] if rows else batch
            return torch.stack([self._encode_sound(sound) for sound in sounds])
        texts = isinstance(batch, Mapping) or any(isinstance(row, str) for row in batch[:64])
        reads_text = self.model.main_input_name == "input_ids"
        require(
            self.two_sided or texts == reads_text,
            f"{self.argument}={self.name!r} reads {'texts' if reads_text else 'images'}, "
            "but was given something else. Choose a model for this kind of input.",
        )
        if isinstance(batch, Mapping):
            return self._encode_tokens({k: v.to(self.model.device) for k, v in batch.items()})
        return self._encode_texts(batch) if texts else self._encode_images(batch)

    @cached_property
    def _tokenizer(self) -> Any:
        tokenizer = self._load(self.transformers.AutoTokenizer)
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return tokenizer

    @cached_property
    def _processor(self) -> Any:
        # The top-level name insists on torchvision; the class itself falls back to Pillow.
        auto = import_extra("transformers.models.auto.image_processing_auto", "encoders")
        return self._load(auto.AutoImageProcessor)

    @cached_property
    def _extractor(self) -> Any:
        return self._load(self.transformers.AutoFeatureExtractor)

    @cached_property
    def _card(self) -> dict[str, Any]:
        """The length and pooling that a sentence-transformers model states, and its later steps."""
        card: dict[str, Any] = {"steps": []}
        for step in self._json("modules.json") or []:
            kind = step["type"].rpartition(".")[2]
            if kind in ("Transformer", "Pooling"):
                file = "config.json" if kind == "Pooling" else "sentence_bert_config.json"
                card |= self._json(f"{step['path']}/{file}".lstrip("/")) or {}
            elif kind == "Normalize":
                card["steps"].append(torch.nn.functional.normalize)
            elif layer := (self._dense(step["path"]) if kind == "Dense" else None):
                card["steps"].append(layer)
            elif kind != "Dropout":
                self._note_unfollowed(f"a {kind} step")
        if (self._json("config_sentence_transformers.json") or {}).get("default_prompt_name"):
            self._note_unfollowed("a prompt before each text")
        named = card.get("pooling_mode") or []
        modes = [mode for mode, (flag, _) in POOLINGS.items() if card.get(f"pooling_mode_{flag}")]
        modes = modes or ([named] if isinstance(named, str) else named)
        for mode in set(modes) - set(POOLINGS):
            self._note_unfollowed(f"{mode} pooling")
        return card | {"modes": [mode for mode in modes if mode in POOLINGS] or ["mean"]}

    def _note_unfollowed(self, what: str) -> None:
        self.notes[
            f"The card of {self.argument}={self.name!r} asks for {what}, which is left out. To "
            "follow it, pass a function that calls sentence-transformers."
        ] = None

    def _dense(self, folder: str) -> Callable[[Tensor], Tensor] | None:
        """None unless its weights are safetensors, and its activation is one of torch's."""
        name = (self._json(f"{folder}/config.json") or {}).get(
            "activation_function", "torch.nn.Tanh"
        )
        activation = getattr(torch.nn, name.rpartition(".")[2], None)
        file = self._file(f"{folder}/model.safetensors")
        if not (file and activation and name.startswith("torch.nn.")):
            return None
        state = import_extra("safetensors.torch", "encoders").load_file(file)
        weight = state["linear.weight"].float()
        bias = state.get("linear.bias", torch.zeros_like(weight[:, 0]))
        return partial(_dense_layer, weight, bias, activation())

    def _file(self, name: str) -> str | None:
        try:
            return self.transformers.utils.cached_file(self.name, name)
        except OSError:
            return None

    def _json(self, file: str) -> Any:
        path = self._file(file)
        return path and json.loads(Path(path).read_text("utf-8"))

    def _encode_texts(self, texts: list[Any]) -> Tensor:
        absent = torch.tensor([not isinstance(t, str) for t in texts], device=self.model.device)
        config = self.model.config.get_text_config()
        longest = self._card.get("max_seq_length") or min(
            self._tokenizer.model_max_length,
            getattr(config, "max_position_embeddings", _MOST_TOKENS),
            _MOST_TOKENS,
        )
        texts = [
            str(text).lower() if self._card.get("do_lower_case") else str(text) for text in texts
        ]
        # SigLIP pools the last position, so every text is padded to the length that it trained on.
        fixed = self.model.config.model_type.startswith("siglip")
        tokens = self._tokenizer(
            texts,
            padding="max_length" if fixed else True,
            truncation=True,
            max_length=longest,
            return_tensors="pt",
        ).to(self.model.device)
        full = tokens["input_ids"][:, -1] != self._tokenizer.pad_token_id
        if tokens["input_ids"].shape[1] == longest and (not fixed or full.any()):
            self.notes[
                f"{self.argument} reads only the first {longest} tokens of a text, and some are "
                "longer. A change further on is not seen."
            ] = None
        return self._encode_tokens(tokens).masked_fill(absent[:, None], torch.nan)

    def _encode_tokens(self, tokens: Mapping[str, Tensor]) -> Tensor:
        ids, mask = tokens["input_ids"], tokens.get("attention_mask")
        if self.two_sided:
            return _pooled(self.model.get_text_features(input_ids=ids, attention_mask=mask))
        states = self.model(input_ids=ids, attention_mask=mask).last_hidden_state.float()
        mask = torch.ones_like(ids) if mask is None else mask
        values = torch.cat([POOLINGS[mode][1](states, mask) for mode in self._card["modes"]], 1)
        for step in self._card["steps"]:
            values = step(values)
        return values

    def _encode_sound(self, sound: Any) -> Tensor:
        """One at a time, so that no sound's features depend on the padding of its batch."""
        rate, name = self._extractor.sampling_rate, self.model.main_input_name
        values = waveform(sound, rate, self.argument)
        inputs = self._extractor(values, sampling_rate=rate, return_tensors="pt")[name]
        states = self.model(inputs.to(self.model.device, self.model.dtype)).last_hidden_state[0]
        # Whisper pads or cuts every sound to one window.
        window = getattr(self._extractor, "n_samples", len(values))
        if len(values) > window:
            self.notes[
                f"{self.argument} hears only the first {window / rate:g} seconds of a sound, and "
                "some are longer. A change further on is not seen."
            ] = None
        return states[: math.ceil(len(states) * len(values) / window)].float().mean(0)

    def _encode_images(self, images: Any) -> Tensor:
        pixels = torch.cat([self._preprocess(self._as_picture(image)) for image in images])
        pixels = pixels.to(self.model.device, self.model.dtype)
        if self.two_sided:
            return _pooled(self.model.get_image_features(pixel_values=pixels))
        output = self.model(pixel_values=pixels)
        if self.has_pooler and getattr(output, "pooler_output", None) is not None:
            return _pooled(output)
        states = output.last_hidden_state.float()
        return states.mean((2, 3)) if states.ndim == 4 else states[:, 0]

    def _preprocess(self, picture: Any) -> Tensor:
        options = {}
        if picture.width != picture.height:
            # The usual centre crop would cut the ends off, and any change there with them.
            picture = picture.resize((max(picture.size),) * 2)
            if getattr(self._processor, "do_center_crop", False):
                options = {"do_center_crop": False, "size": dict(self._processor.crop_size)}
        return self._processor(images=[picture], return_tensors="pt", **options)["pixel_values"]

    def _as_picture(self, image: Any) -> Any:
        if is_picture(image):
            return image.convert("RGB")
        image = torch.as_tensor(image).cpu()
        image = image[None] if image.ndim == 2 else image
        require(
            image.ndim == 3 and len(image) in (1, 3),
            f"{self.argument} needs images of shape (1 or 3, H, W), not {tuple(image.shape)}.",
        )
        image = image.float() * (255 if image.is_floating_point() else 1)
        require(
            bool(((image > -0.5) & (image < 255.5)).all()),
            f"{self.argument} needs images as uint8, or as floats from 0 to 1 with no NaN. "
            "Undo any normalisation: the model applies its own.",
        )
        array = image.round().byte().expand(3, -1, -1).permute(1, 2, 0).numpy()
        return import_extra("PIL.Image", "encoders").fromarray(array)

    def _load(self, auto_class: Any, **options: Any) -> Any:
        with (
            blamed_on(f"{self.argument}={self.name!r} could not be loaded", _LOADING_CURE),
            _quiet(self.transformers.utils.logging),
            global_rng_restored(0),
        ):
            return auto_class.from_pretrained(self.name, **options)


def _pooled(output: Any) -> Tensor:
    return getattr(output, "pooler_output", output).float().flatten(1)


@contextmanager
def _quiet(logging: Any) -> Iterator[None]:
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
