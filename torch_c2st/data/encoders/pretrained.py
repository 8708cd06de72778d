"""A Hugging Face model, with its own preprocessing, as a function of images, texts or sounds."""

import logging
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_c2st.data.encoders.images import cropped_pixels, whole_pixels
from torch_c2st.data.encoders.sounds import waveform
from torch_c2st.errors import blamed_on, import_extra, listing, require
from torch_c2st.runtime import global_rng_restored, warnings_ignored

# Attention costs the square of a text's length, so only a card can ask for more than this.
_MOST_TOKENS = 512
# Weights that a checkpoint may lack: the second serves only in training.
_UNUSED_WEIGHTS = re.compile("pooler|masked_spec_embed")
# Kaldi's filter banks, which the Audio Spectrogram Transformer reads, step by 10 ms.
_FRAMES_PER_SECOND = 100
_SQUARE = 224


def mean_of_tokens(states: Tensor, mask: Tensor | None) -> Tensor:
    weight = torch.ones_like(states[..., :1]) if mask is None else mask[..., None].to(states.device)
    return (states.float() * weight).sum(1) / weight.sum(1).clamp(min=1)


class Pretrained:
    """Texts give what the model's sentence-transformers card says, or else their tokens' mean.

    Images give the pooled output, or the class token if the checkpoint has no pooler. Sounds give
    the mean of their frames' states. It runs on `device`, or else where its inputs are.
    `as_released`, it crops images and cuts sounds, as the files of release 0.4 were fitted.
    """

    def __init__(self, name: str, argument: str, device: torch.device | None) -> None:
        self.name, self.argument, self.device = name, argument, device
        self.notes: list[str] = []
        self.as_released = False
        self.transformers = import_extra("transformers", "encoders")
        model, report = self._load(
            self.transformers.AutoModel.from_pretrained, output_loading_info=True
        )
        self.reads_texts = model.main_input_name == "input_ids"
        self.reads_sounds = model.main_input_name in ("input_features", "input_values")
        self.two_sided = all(hasattr(model, f"get_{side}_features") for side in ("text", "image"))
        self.has_pooler = not any("pooler" in key for key in report["missing_keys"])
        absent = sorted(key for key in report["missing_keys"] if not _UNUSED_WEIGHTS.search(key))
        if model.config.is_encoder_decoder and (self.reads_texts or self.reads_sounds):
            model = model.get_encoder()
            absent = [key for key in absent if not key.startswith("decoder.")]
        require(
            not absent,
            f"{argument}={name!r} has no weights for {listing(absent, 3)}, so they would be "
            "random. Save the model again with save_pretrained, or load it yourself and pass it.",
        )
        self.model = model.eval()
        self.card: Any = None
        self._stated_length: int | None = None
        if self.reads_texts and not self.two_sided and self._has_card():
            self._load_card()

    def __call__(self, batch: Any) -> Tensor:
        device = self.device or (batch if isinstance(batch, Tensor) else self.model).device
        if device != self.model.device:
            (self.card or self.model).to(device)
        if self.reads_sounds:
            if isinstance(batch, Mapping):
                rows = zip(*batch.values(), strict=True)
                batch = [dict(zip(batch, row, strict=True)) for row in rows]
            return torch.stack([self._encode_sound(sound) for sound in batch])
        are_texts = isinstance(batch, Mapping) or any(isinstance(row, str) for row in batch)
        require(
            self.two_sided or are_texts == self.reads_texts,
            f"{self.argument}={self.name!r} reads {'texts' if self.reads_texts else 'images'}, "
            "but was given something else. Choose a model for this kind of input.",
        )
        if isinstance(batch, Mapping):
            return self._encode_tokens(batch)
        return self._encode_texts(batch) if are_texts else self._encode_images(batch)

    def keep_card_steps(self, kinds: Collection[str]) -> None:
        """From now on, leave out the card's prompt, and its steps of any other kind."""
        if self.card:
            self.card.default_prompt_name = self.card.truncate_dim = None
            for name, step in list(self.card.named_children()):
                if type(step).__name__ not in kinds:
                    delattr(self.card, name)

    def _has_card(self) -> bool:
        try:
            return bool(self.transformers.utils.cached_file(self.name, "modules.json"))
        except OSError:
            return False

    def _load_card(self) -> None:
        """The library loads the weights again, since it would not say if any were missing."""
        self.model = None
        # Its import adds a filter of warnings, which this takes away again.
        with warnings_ignored():
            library = import_extra("sentence_transformers", "encoders")
        # Otherwise it asks the hub about the model's name, even if that is a local folder's.
        offline = library.SentenceTransformerModelCardData(local_files_only=True)
        self.card = self._load(library.SentenceTransformer, device="cpu", model_card_data=offline)
        self.model = self.card.eval().transformers_model
        self._stated_length = self.card[0].load_config(self.name).get("max_seq_length")
        self._tokenizer.model_max_length = self._most_tokens

    @cached_property
    def _tokenizer(self) -> Any:
        if self.card:
            tokenizer = self.card.tokenizer
        else:
            tokenizer = self._load(self.transformers.AutoTokenizer.from_pretrained)
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return tokenizer

    @cached_property
    def _most_tokens(self) -> int:
        config = self.model.config.get_text_config()
        positions = getattr(config, "max_position_embeddings", _MOST_TOKENS)
        return self._stated_length or min(self._tokenizer.model_max_length, positions, _MOST_TOKENS)

    @cached_property
    def _processor(self) -> Any:
        # The top-level name insists on torchvision; the class itself falls back to Pillow.
        auto = import_extra("transformers.models.auto.image_processing_auto", "encoders")
        return self._load(auto.AutoImageProcessor.from_pretrained)

    @cached_property
    def _size(self) -> tuple[int, ...]:
        """The height and width that the processor gives a square image, by resizing or cropping."""
        square = Image.new("RGB", (_SQUARE, _SQUARE))
        return self._processor(images=[square], return_tensors="pt")["pixel_values"].shape[-2:]

    @cached_property
    def _extractor(self) -> Any:
        return self._load(self.transformers.AutoFeatureExtractor.from_pretrained)

    def _encode_texts(self, rows: list[Any]) -> Tensor:
        texts = list(map(str, rows))
        # SigLIP pools the last position, so every text is padded to the length that it trained on.
        fixed_length = self.model.config.model_type.startswith("siglip")
        tokens = self._tokenizer(
            texts,
            padding="max_length" if fixed_length else True,
            truncation=True,
            max_length=self._most_tokens,
            return_tensors="pt",
        )
        ids = tokens["input_ids"]
        padded_only = fixed_length and (ids[:, -1] == self._tokenizer.pad_token_id).all()
        if ids.shape[1] == self._most_tokens and not padded_only:
            self.notes = [
                f"{self.argument} reads only the first {self._most_tokens} tokens of a text, and "
                "some are longer. A change further on is not seen."
            ]
        if self.card:
            # Marked as texts, or the library could fetch one that looks like an image's address.
            marked = [{"text": text} for text in texts]
            values = self.card.encode(marked, convert_to_tensor=True, show_progress_bar=False)
        else:
            values = self._encode_tokens(tokens)
        missing = torch.tensor([not isinstance(row, str) for row in rows], device=values.device)
        return values.float().masked_fill(missing[:, None], torch.nan)

    def _encode_tokens(self, tokens: Mapping[str, Tensor]) -> Tensor:
        ids = tokens["input_ids"].to(self.model.device)
        mask = tokens.get("attention_mask", torch.ones_like(ids)).to(ids.device)
        inputs = {"input_ids": ids, "attention_mask": mask}
        if self.two_sided:
            return _pooled(self.model.get_text_features(**inputs))
        if self.card:
            return self.card(inputs)["sentence_embedding"].float()
        return mean_of_tokens(self.model(**inputs).last_hidden_state, mask)

    @property
    def sound_rate(self) -> int | None:
        return self._extractor.sampling_rate if self.reads_sounds else None

    def _encode_sound(self, sound: Any) -> Tensor:
        """One at a time, so that no sound's features depend on the padding of its batch."""
        rate, name = self._extractor.sampling_rate, self.model.main_input_name
        samples = waveform(sound, rate, self.argument)
        # Whisper and the Audio Spectrogram Transformer pad or cut every sound to one window.
        window = getattr(self._extractor, "n_samples", len(samples))
        if self.model.config.model_type == "audio-spectrogram-transformer":
            window = self._extractor.max_length * rate // _FRAMES_PER_SECOND
        means = []
        pieces = 1 if self.as_released else math.ceil(len(samples) / window)
        for piece in np.array_split(samples, pieces):
            inputs = self._extractor(piece, sampling_rate=rate, return_tensors="pt")[name]
            states = self.model(inputs.to(self.model.device, self.model.dtype)).last_hidden_state[0]
            # The states of Whisper's padding are left out.
            heard = len(piece) / window if hasattr(self._extractor, "n_samples") else 1
            means.append(states[: math.ceil(len(states) * heard)].float().mean(0))
        return torch.stack(means).mean(0)

    def _encode_images(self, images: Any) -> Tensor:
        if self.as_released:
            rows = [cropped_pixels(each, self._processor, self.argument) for each in images]
        else:
            rows = [
                whole_pixels(each, self._processor, self._size, self.argument) for each in images
            ]
        pixels = torch.cat(rows)
        pixels = pixels.to(self.model.device, self.model.dtype)
        if self.two_sided:
            return _pooled(self.model.get_image_features(pixel_values=pixels))
        output = self.model(pixel_values=pixels)
        if self.has_pooler and getattr(output, "pooler_output", None) is not None:
            return _pooled(output)
        states = output.last_hidden_state.float()
        return states.mean((2, 3)) if states.ndim == 4 else states[:, 0]

    def _load(self, load: Callable[..., Any], **options: Any) -> Any:
        cure = "Check the name or folder, the connection, and any package that the reason names."
        with (
            blamed_on(f"{self.argument}={self.name!r} could not be loaded", cure),
            global_rng_restored(0),
            _quiet(self.transformers.utils.logging),
        ):
            return load(self.name, trust_remote_code=False, **options)


def _pooled(output: Any) -> Tensor:
    return getattr(output, "pooler_output", output).float().flatten(1)


@contextmanager
def _quiet(switches: Any) -> Iterator[None]:
    """Silence the libraries' logs, and the progress bars that transformers' `switches` rule."""
    loggers = [switches.get_logger(), logging.getLogger("sentence_transformers")]
    levels, had_bars = [logger.level for logger in loggers], switches.is_progress_bar_enabled()
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    switches.disable_progress_bar()
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if had_bars:
            switches.enable_progress_bar()
