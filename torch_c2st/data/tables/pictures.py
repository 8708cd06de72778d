"""PIL images as pixels, and the one scale on which all groups' pixels are compared."""

from itertools import islice
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torch_c2st.data.tables.cells import holds_objects
from torch_c2st.errors import require

# "small" whole numbers fit in a byte, and "deep" ones do not. "unit" floats run from 0 to 1.
Depth = Literal["bytes", "small", "deep", "unit", "other"]
_SQUARES_A_SIDE, _DARK, _LIGHT = 8, 85, 170


def is_picture(value: Any) -> bool:
    return hasattr(value, "getbands")


def are_pictures(data: Any) -> bool:
    return holds_objects(data) and any(map(is_picture, islice(data, 1)))


def has_colour(picture: Image.Image) -> bool:
    return Image.getmodebase(picture.mode) != "L"


def upright(picture: Image.Image, argument: str) -> Image.Image:
    """Turned as its EXIF tag says. A camera's MPO file holds previews, and no further frames."""
    require(
        not getattr(picture, "is_animated", False) or picture.format == "MPO",
        f"{argument} has an image of several frames. Pass all of them as an array, or the current "
        "one as image.copy().",
    )
    return ImageOps.exif_transpose(picture) or picture


def pixels_of(picture: Image.Image, argument: str) -> np.ndarray:
    """(1 or 3, H, W) at the image's own depth: uint8, uint16, int32 or float32."""
    picture = upright(picture, argument)
    if picture.mode[0] in "IF":
        values = np.array(picture)
        return values.astype(values.dtype.newbyteorder("="))[None]
    if picture.mode == "P" and not any(picture.getpalette() or ()):
        # With no colours, as in a mask, the indices are all that it holds.
        return np.array(picture)[None].repeat(3, 0)
    mode = "RGB" if has_colour(picture) else "L"
    if picture.mode in ("LA", "La", "PA", "RGBA", "RGBa") or "transparency" in picture.info:
        straight = picture.convert("LA") if picture.mode == "La" else picture
        picture = Image.alpha_composite(_chessboard(*picture.size), straight.convert("RGBA"))
    return np.atleast_3d(np.array(picture.convert(mode))).transpose(2, 0, 1)


def _chessboard(width: int, height: int) -> Image.Image:
    """A plain background would hide whatever has its colour."""
    side = max(1, min(width, height) // _SQUARES_A_SIDE)
    odd = (np.arange(height)[:, None] // side + np.arange(width) // side) % 2
    return Image.fromarray(np.where(odd, _DARK, _LIGHT).astype(np.uint8)).convert("RGBA")


def stack_pictures(pictures: Any, argument: str, *, colour: bool = False) -> Tensor:
    """(n, C, H, W) at their own depth. Without `colour`, C is 1 if all are grey."""
    require(
        all(map(is_picture, pictures)),
        f"{argument} has a row that is no image, among images. Leave it out, or load its image.",
    )
    arrays = [pixels_of(each, argument) for each in pictures]
    sizes = {each.shape[1:] for each in arrays}
    require(
        len(sizes) == 1,
        f"{argument} has images of {len(sizes)} sizes. Resize them to one, or pass the name of a "
        "pretrained encoder.",
    )
    require_one_depth(arrays, argument)
    shape = (3 if colour else max(map(len, arrays)), *sizes.pop())
    return torch.from_numpy(np.stack([np.broadcast_to(each, shape) for each in arrays]))


def require_one_depth(images: Any, argument: str) -> None:
    """Stacking would put bytes beside deeper pixels as they are, and so turn them black."""
    types = {str(each.dtype).removeprefix("torch.") for each in images}
    require(
        len(types) == 1 or not types & {"uint8", "uint16"},
        f"{argument} mixes images of the types {' and '.join(sorted(types))}, whose scales may "
        "differ. Convert them all to one type and one scale.",
    )


def as_bytes(pictures: Any) -> list[Image.Image]:
    """As files up to release 0.4 were fitted: not turned, opaque, and clipped at 255."""
    copies = [each.convert("L" if each.mode in ("L", "1") else "RGB") for each in pictures]
    return [Image.fromarray(np.array(each)) for each in copies]


def depth_of(pixels: Tensor, *, whole: bool, byte: bool) -> Depth:
    low, high = map(float, pixels.nan_to_num().aminmax())
    if not whole:
        return "unit" if low >= 0 and high <= 1 else "other"
    if high > 255:
        return "deep"
    # Masks of 0 and 1 are the same in every type.
    return "other" if low < 0 or high <= 1 else "bytes" if byte else "small"
