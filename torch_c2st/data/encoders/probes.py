"""Made-up batches of the same form as a user's, which hold none of the user's data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_c2st.data.tables.pictures import are_pictures
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.runtime import Rng

_ROWS = 2
_TEXTS = ["The first train leaves at seven.", "Is this the same encoder as before?"]


def describe_batch(batch: Any) -> dict[str, Any]:
    """Plain JSON values, from which `make_batch` can build one."""
    if has_tokens(batch):
        return {"form": "tokens", "keys": list(batch), "length": len(batch["input_ids"][0])}
    if are_pictures(batch):
        first = next(iter(batch))
        # Pillow makes no deep image of a made-up one.
        mode = "L" if first.mode[0] in "IF" else first.mode
        return {"form": "pictures", "size": list(first.size), "mode": mode}
    if hasattr(batch, "columns"):
        return {"form": "frame", "columns": list(map(str, batch.columns))}
    first = None if isinstance(batch, Mapping) else next(iter(batch), None)
    if isinstance(first, str):
        return {"form": "texts"}
    if isinstance(first, Tensor | np.ndarray | np.number):
        dtype = str(first.dtype).removeprefix("torch.")
        return {"form": "numbers", "shape": list(first.shape), "dtype": dtype}
    return {"form": "other"}


def make_batch(described: Mapping[str, Any]) -> Any:
    """The same batch every time. It raises KeyError for a form that cannot be made up."""

    def noise(*shape: int) -> Tensor:
        return Rng(0).uniform(_ROWS, *shape)

    form = described["form"]
    if form == "parts":
        return {name: make_batch(each) for name, each in described["parts"].items()}
    if form == "texts":
        return _TEXTS
    if form == "tokens":
        ids = (1 + 3 * noise(described["length"])).long()
        masks = {key: torch.full_like(ids, "mask" in key) for key in described["keys"]}
        return masks | {"input_ids": ids}
    if form == "pictures":
        pixels = (255 * noise(*described["size"][::-1], 3)).byte().numpy()
        return [Image.fromarray(each).convert(described["mode"]) for each in pixels]
    if form == "frame":
        import pandas as pd

        return pd.DataFrame(noise(len(described["columns"])).numpy(), columns=described["columns"])
    dtype = getattr(torch, described["dtype"])
    reach = 1 if dtype.is_floating_point else 255 if dtype == torch.uint8 else 2
    return (reach * noise(*described["shape"])).to(dtype)
