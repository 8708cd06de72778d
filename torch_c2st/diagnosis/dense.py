"""Labels of pixels or of tokens: each class's share of a row, and which class grew into which."""

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.diagnosis.gap import Plain
from torch_c2st.findings import Gap, Transition

# An image with more values than this is no mask.
_MOST_CLASSES = 32
# A class's edges are said to have moved if its change is as large as this many pixels along them.
_EDGE_PIXELS = (0.3, 3.0)
_AREA, _SHARE = "the area of ", "the share of "


def dense_quantities(y: Features) -> list[Plain]:
    """Empty unless Y is masks or token labels."""
    if y.form.tokens:
        return [
            (name, share.float(), 1.0)
            for name, share in zip(y.numeric_names, y.original.T, strict=True)
        ]
    return [
        (_AREA + label, plane.flatten(1).float().mean(1), 1.0)
        for label, plane in _planes(y).items()
    ]


def _planes(y: Features) -> dict[str, Tensor]:
    """Where each class is, as (n, H, W) marks."""
    if y.image_shape is None:
        return {}
    pixels, classes = y.original.view(len(y), -1, *y.image_shape[-2:]), y.form.classes
    if len(classes) > 2:
        each = pixels.view(len(y), len(classes), -1, *pixels.shape[-2:])[:, :, 0]
        return {f"{label:g}": each[:, k] > 0 for k, label in enumerate(classes)}
    if pixels.shape[1] > 1 or len(pixels[:64].unique()) > _MOST_CLASSES:
        return {}
    values = pixels.unique()
    if len(values) > _MOST_CLASSES or (values % 1).any():
        return {}
    labels = classes or values.tolist()
    return {
        f"{label:g}": pixels[:, 0] == value for label, value in zip(labels, values, strict=True)
    }


def dense_transitions(
    y: Features, second: Tensor, gaps: list[Gap], alpha: float
) -> list[Transition]:
    """The class that lost most at equal X, as having become the one that gained most.

    Of masks, `edge` is how many pixels the edges of the smaller of the two moved outwards.
    """
    lost = min(gaps, key=lambda gap: gap["unexplained"]["high"], default=None)
    gained = max(gaps, key=lambda gap: gap["unexplained"]["low"], default=None)
    if not (lost and gained and lost["unexplained"]["high"] < 0 < gained["unexplained"]["low"]):
        return []
    gap = lost["unexplained"]
    # A loss that is spread over many classes is noise, and no one transition.
    if not -gap["estimate"] / 2 < gained["unexplained"]["estimate"] < -2 * gap["estimate"]:
        return []
    before = lost["after"] - gap["estimate"]
    share, low, high = (
        min(1.0, -end / before) for end in (gap["estimate"], gap["high"], gap["low"])
    )
    source, target = (
        each["name"].removeprefix(_AREA).removeprefix(_SHARE) for each in (lost, gained)
    )
    sigmas = (
        gap["estimate"]
        / (gap["high"] - gap["estimate"])
        * torch.special.ndtri(torch.tensor(1 - alpha / 2, device="cpu"))
    )
    pvalue = min(1.0, max(1e-300, 2 * len(gaps) * float(torch.special.ndtr(sigmas.double()))))
    if pvalue > alpha:
        return []
    found: Transition = {
        "from": _label(source),
        "to": _label(target),
        "share": share,
        "low": low,
        "high": high,
        "rows": int(second.sum()),
        "pvalue": pvalue,
        "unlike": True,
        "of": "tokens" if y.form.tokens else "pixels",
    }
    if not y.form.tokens:
        smaller = min((lost, gained), key=lambda each: each["before"])
        name = source if smaller is lost else target
        plane = _planes(y)[name][~second]
        edges = sum(float((plane.diff(dim=axis) != 0).sum()) for axis in (1, 2)) / plane.numel()
        moved = smaller["unexplained"]["estimate"] / max(edges, 1e-12)
        kept = min(lost["after"], gained["before"]) > 0
        if (
            kept
            and _EDGE_PIXELS[0] < abs(moved) < _EDGE_PIXELS[1]
            and lost["before"] + gained["before"] > 0.5
        ):
            found["edge"] = {"class": _label(name), "pixels": moved}
    return [found]


def _label(name: str) -> int | str:
    return int(name) if name.lstrip("-").isdigit() else name
