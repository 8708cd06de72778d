"""A Hugging Face model, with its own preprocessing, as a function of images or texts."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.tables.forms import is_picture
from torch_c2st.errors import blamed_on, import_extra, listing, require
from torch_c2st.runtime import global_rng_restored

_MOST_TOKENS = 512
_LOADING_CURE = "Check the name or folder, the connection, and any package that the reason names."


def mean_of_tokens(states: Tensor, mask: Tensor | None) -> Tensor:
    weight = torch.ones_like(states[..., :1]) if mask is None else mask[..., None].to(states.device)
    return (states.float() * weight).sum(1) / weight.sum(1).clamp(min=1)


class Pretrained:
    """Texts give what the model's card says, or else the mean of their tokens' states.

    Images give the pooled output, or the class token if the checkpoint has no pooler.
    """

    def __init__(self, name: str, argument: str) -> None:
        self.name, self.argument, self.notes = name, argument, dict[str, None]()
        self.transformers = import_extra("transformers", "encoders")
        model, report = self._load(self.transformers.AutoModel, output_loading_info=True)
        absent = sorted(key for key in report["missing_keys"] if "pooler" not in key)
        if model.config.is_encoder_decoder and model.main_input_name == "input_ids":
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
    def _card(self) -> dict[str, Any]:
        """The length, pooling and normalising that a sentence-transformers model states."""
        card = {"normalise": False}
        for step in self._json("modules.json") or []:
            kind = step["type"].rpartition(".")[2]
            card["normalise"] |= kind == "Normalize"
            if kind in ("Transformer", "Pooling"):
                file = "config.json" if kind == "Pooling" else "sentence_bert_config.json"
                card |= self._json(f"{step['path']}/{file}".lstrip("/")) or {}
        return card

    def _json(self, file: str) -> Any:
        try:
            path = self.transformers.utils.cached_file(self.name, file)
        except OSError:
            return None
        return path and json.loads(Path(path).read_text("utf-8"))

    def _encode_texts(self, texts: list[Any]) -> Tensor:
        absent = torch.tensor([not isinstance(t, str) for t in texts], device=self.model.device)
        config = self.model.config.get_text_config()
        longest = self._card.get("max_seq_length") or min(
            self._tokenizer.model_max_length,
            getattr(config, "max_position_embeddings", _MOST_TOKENS),
            _MOST_TOKENS,
        )
        tokens = self._tokenizer(
            [str(text) for text in texts],
            padding=True,
            truncation=True,
            max_length=longest,
            return_tensors="pt",
        ).to(self.model.device)
        if tokens["input_ids"].shape[1] == longest:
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
        first = self._card.get("pooling_mode_cls_token") or self._card.get("pooling_mode") == "cls"
        values = states[:, 0] if first else mean_of_tokens(states, mask)
        return torch.nn.functional.normalize(values) if self._card["normalise"] else values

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
