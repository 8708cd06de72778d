"""Images as the input of a pretrained model, with one fixed scale for each type of pixel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_c2st.data.tables.forms import as_numpy
from torch_c2st.data.tables.pictures import as_bytes, is_picture, pixels_of
from torch_c2st.errors import require


def whole_pixels(image: Any, processor: Any, size: Sequence[int], argument: str) -> Tensor:
    """All of it at the model's `size`, since a processor's own resizing often crops the edges.

    The pixels stay floats, so that 16 bits are not rounded to 8.
    """
    resample = Image.Resampling(getattr(processor, "resample", Image.Resampling.BILINEAR))
    planes = [Image.fromarray(plane) for plane in _levels(image, argument)]
    resized = np.stack([np.array(each.resize((size[1], size[0]), resample)) for each in planes], -1)
    return processor(
        images=[np.broadcast_to(resized, (*size, 3)).clip(0, 255)],
        do_resize=False,
        input_data_format="channels_last",
        return_tensors="pt",
        **({"do_center_crop": False} if getattr(processor, "do_center_crop", False) else {}),
    )["pixel_values"]


def cropped_pixels(image: Any, processor: Any, argument: str) -> Tensor:
    """As the files of release 0.4 were fitted: in 8 bits, and cropped unless it is not square."""
    if not is_picture(image):
        levels = _levels(image, argument).round().astype(np.uint8)
        image = Image.fromarray(levels[0] if len(levels) == 1 else levels.transpose(1, 2, 0))
    picture, options = as_bytes([image])[0].convert("RGB"), {}
    if picture.width != picture.height:
        picture = picture.resize((max(picture.size),) * 2)
        if getattr(processor, "do_center_crop", False):
            options = {"do_center_crop": False, "size": dict(processor.crop_size)}
    return processor(images=[picture], return_tensors="pt", **options)["pixel_values"]


def _levels(image: Any, argument: str) -> np.ndarray:
    """(1 or 3, H, W) floats from 0 to 255. The type alone says what white is, never the image."""
    values = pixels_of(image, argument) if is_picture(image) else image
    values = as_numpy(values) if isinstance(values, torch.Tensor) else np.asarray(values)
    values = values[None] if values.ndim == 2 else values
    require(
        values.ndim == 3 and len(values) in (1, 3),
        f"{argument} needs images of shape (1 or 3, H, W), not {values.shape}.",
    )
    deep = values.dtype.kind == "u" and values.itemsize == 2
    white = 65535 if deep else 1 if values.dtype.kind in "fb" else 255
    levels = values.astype(np.float32) * np.float32(255 / white)
    require(
        bool(((levels > -0.5) & (levels < 255.5)).all()),
        f"{argument} needs images as uint8, as uint16, or as floats from 0 to 1 with no NaN, and "
        f"one is {values.dtype} from {values.min():g} to {values.max():g}. Put them all on one "
        "such scale, and undo any normalisation: the model applies its own.",
    )
    return levels
