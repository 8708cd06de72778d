"""A Hugging Face model, with its own preprocessing, as a function of images or texts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_c2st.errors import InputError, import_extra, require
from torch_c2st.runtime import global_rng_restored


class Pretrained:
    """Texts give the mean of their tokens' states, and images the model's pooled output."""

    def __init__(self, name: str, argument: str, device: torch.device | None) -> None:
        self.name, self.argument = name, argument
        self.transformers = import_extra("transformers", "encoders")
        self.model = self._load(self.transformers.AutoModel).eval().to(device or "cpu")
        self.reads_text = self.model.main_input_name == "input_ids"
        if self.reads_text:
            self.preprocess = self._load(self.transformers.AutoTokenizer)
            self.preprocess.pad_token = self.preprocess.pad_token or self.preprocess.eos_token
        else:
            # The top-level name insists on torchvision; the class itself falls back to Pillow.
            auto = import_extra("transformers.models.auto.image_processing_auto", "encoders")
            self.preprocess = self._load(auto.AutoImageProcessor)

    def __call__(self, batch: Any) -> Tensor:
        require(
            isinstance(batch[0], str) == self.reads_text,
            f"{self.argument}={self.name!r} reads {'texts' if self.reads_text else 'images'}, "
            "but was given something else. Choose a model for this kind of input.",
        )
        return self._encode_texts(batch) if self.reads_text else self._encode_images(batch)

    def _encode_texts(self, texts: list[Any]) -> Tensor:
        absent = torch.tensor([not isinstance(t, str) for t in texts], device=self.model.device)
        texts = [str(text) for text in texts]
        longest = min(self.preprocess.model_max_length, 512)
        tokens = self.preprocess(
            texts, padding=True, truncation=True, max_length=longest, return_tensors="pt"
        ).to(self.model.device)
        mask = tokens["attention_mask"][..., None]
        states = self.model(**tokens).last_hidden_state.float()
        return ((states * mask).sum(1) / mask.sum(1)).masked_fill(absent[:, None], torch.nan)

    def _encode_images(self, images: Any) -> Tensor:
        options = {}
        if isinstance(images, Tensor):
            images, options = self._as_bytes(images), {"input_data_format": "channels_first"}
        pixels = self.preprocess(images=images, return_tensors="pt", **options)["pixel_values"]
        output = self.model(pixel_values=pixels.to(self.model.device, self.model.dtype))
        pooled = getattr(output, "pooler_output", None)
        return (output.last_hidden_state[:, 0] if pooled is None else pooled).float()

    def _as_bytes(self, images: Tensor) -> list[Any]:
        images = images[:, None] if images.ndim == 3 else images
        require(
            images.ndim == 4 and images.shape[1] in (1, 3),
            f"{self.argument} needs images of shape (n, 1 or 3, H, W), not {tuple(images.shape)}.",
        )
        if images.is_floating_point():
            images = images.float() * 255
        require(
            bool(((images > -0.5) & (images.float() < 255.5)).all()),
            f"{self.argument} needs images as uint8, or as floats from 0 to 1 with no NaN. "
            "Undo any normalisation: the model applies its own.",
        )
        return list(images.float().round().byte().expand(-1, 3, -1, -1).cpu().numpy())

    def _load(self, auto_class: Any) -> Any:
        try:
            with _quiet(self.transformers.utils.logging), global_rng_restored(0):
                return auto_class.from_pretrained(self.name)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.argument}={self.name!r} could not be loaded. Check the name or folder, "
                f"and the connection. ({str(error).splitlines()[0]})"
            ) from error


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
