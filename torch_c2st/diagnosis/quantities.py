"""The numbers whose gaps are measured: Y's columns or classes, or else a model's loss."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.keys import level_key
from torch_c2st.findings import Label
from torch_c2st.inference.responses import KEPT_CLASSES

# So many quantities get a model and a gap each. Of classes, so many compete for those places.
MOST_QUANTITIES = 6
# An image with more values than this is no mask.
_MASK_VALUES = 32


@dataclass(frozen=True)
class Quantity:
    """A number for each row, in units of `scale`.

    If it has been centred too, `original` is the caller's column. If it is the share of a row's
    pixels or tokens that have one class, `label` is that class.
    """

    name: str
    values: Tensor
    scale: float = 1.0
    original: Tensor | None = None
    label: Label | None = None

    @property
    def span(self) -> float:
        """Its range, which no gap can pass. A constant's is one unit."""
        return float(_range(self.values)) or 1.0

    @cached_property
    def step(self) -> float:
        """The mean distance between its values: all of the span for a rate, and 1 for a count."""
        return self.span / max(1, len(self.values.unique()) - 1)


def quantities_of(sample: Sample) -> list[Quantity]:
    """All that a diagnosis measures."""
    source = sample.measured
    return _dense_quantities(source) or plain_quantities(source, KEPT_CLASSES)


def plain_quantities(source: Features, most: int = MOST_QUANTITIES) -> list[Quantity]:
    """Each column or class, if there are few columns."""
    if source.numeric.shape[1] > MOST_QUANTITIES:
        return []
    scales = column_scales(source).tolist()
    found = [
        Quantity(name, source.numeric[:, j], scales[j], source.original[:, j])
        for j, name in enumerate(source.numeric_names)
    ]
    for j, name in enumerate(source.category_names):
        if name in source.schema.grades:
            grades = [source.schema.grades[name][level_key(level)] for level in source.levels[j]]
            scale = float(max(grades) - min(grades)) or 1.0
            values = source.numeric.new_tensor(grades)[source.codes[:, j]]
            found.append(Quantity(name, values / scale, scale))
        elif len(found) < most:
            hot, levels = source.class_indicators(j, most)
            found += [Quantity(class_name(name, each), hot[:, k]) for k, each in enumerate(levels)]
    return found[:most]


def class_name(column: str, level: object) -> str:
    return f"{column} = {level}"


def column_scales(source: Features) -> Tensor:
    """What one unit of each standardised column is in the caller's."""
    # Ranges, since the squares in a standard deviation can overflow.
    scales = _range(source.original) / _range(source.numeric).clamp(min=1e-12)
    # A constant has no unit. It is taken for a loss of 0 or 1, unless it is larger.
    return scales.where(scales > 0, source.original[0].abs().clamp(min=1))


def _range(values: Tensor) -> Tensor:
    return values.amax(0) - values.amin(0)


def _dense_quantities(y: Features) -> list[Quantity]:
    """Each class's share of a row, if Y is token labels or masks."""
    if y.schema.form.tokens:
        tags = [
            int(tag) if tag.removeprefix("-").isdecimal() else tag for tag in y.schema.form.tokens
        ]
        shares = [
            Quantity(name, share.float(), original=share, label=tag)
            for name, tag, share in zip(y.numeric_names, tags, y.original.T, strict=True)
        ]
        if y.levels and len(y.levels[0]) > 1:
            slipped = y.class_indicators(0, 2)[0][:, 0]
            shares.insert(0, Quantity(f"rows whose {y.category_names[0]}", slipped))
        return shares
    return [
        Quantity(f"the area of {label:g}", marks.flatten(1).float().mean(1), label=int(label))
        for label, marks in _pixels_by_class(y).items()
    ]


def _pixels_by_class(y: Features) -> dict[float, Tensor]:
    """Where each class is, as (n, H, W) marks."""
    if y.image_shape is None:
        return {}
    pixels, classes = y.original.view(len(y), -1, *y.image_shape[-2:]), y.schema.form.classes
    if len(classes) > 2:
        planes = pixels.view(len(y), len(classes), -1, *pixels.shape[-2:])[:, :, 0]
        return {label: planes[:, k] > 0 for k, label in enumerate(classes)}
    if pixels.shape[1] > 1 or len(pixels[:64].unique()) > _MASK_VALUES:
        return {}
    values = pixels.unique()
    if len(values) > _MASK_VALUES or (values % 1).any():
        return {}
    labels = classes or values.tolist()
    return {label: pixels[:, 0] == value for label, value in zip(labels, values, strict=True)}
