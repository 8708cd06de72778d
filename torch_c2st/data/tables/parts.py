"""A dict of several parts, such as an embedding and some columns, as one frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.errors import blamed_on, require


def join_parts(parts: Mapping[str, Any], argument: str) -> Any:
    """A part with several values a row becomes the columns `name[0]`, `name[1]` and so on."""
    import pandas as pd

    lengths = {name: len(part) for name, part in parts.items() if hasattr(part, "__len__")}
    require(
        len(lengths) == len(parts) and len(set(lengths.values())) == 1,
        f"The parts of {argument} must have one value for each row, and their lengths are "
        f"{lengths}. Pass the same rows of each.",
    )
    frames = []
    for name, part in parts.items():
        cure = f"Give its rows one shape, or pass {argument[0]}_encoder={{{name!r}: ...}}."
        with blamed_on(f"The part {name!r} of {argument} cannot be read", cure):
            frames.append(_frame(str(name), part).reset_index(drop=True))
    return pd.concat(frames, axis=1)


def _frame(name: str, part: Any) -> Any:
    import pandas as pd

    if hasattr(part, "columns"):
        return part
    if isinstance(part, list | tuple) and part and isinstance(part[0], Tensor):
        part = torch.stack(list(part))
    if isinstance(part, Tensor):
        part = (part.float() if part.dtype == torch.bfloat16 else part).detach().cpu().numpy()
    if isinstance(part, list | tuple) and part and isinstance(part[0], list | tuple | np.ndarray):
        part = np.array(part, float)
    if getattr(part, "ndim", 1) == 1:
        return pd.DataFrame({name: part})
    flat = part.reshape(len(part), -1)
    return pd.DataFrame(flat, columns=[f"{name}[{j}]" for j in range(flat.shape[1])])
