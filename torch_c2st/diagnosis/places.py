"""The subgroups in which a change is sought: of named columns, of words, and clusters of the rest.

None of them sees Y or the groups, so all rows can test them.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations, pairwise

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.table import from_days
from torch_c2st.findings import CLUSTER, WORD
from torch_c2st.functional.transforms import compress
from torch_c2st.render.wording import in_vectors
from torch_c2st.runtime import Rng, warnings_ignored

_SEARCHED_LEVELS = 24
_CUTS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# Up to this many columns are searched one by one.
_SEARCHED_COLUMNS = 128
# A change may fill a coarse cluster or a fine one. Each needs so many rows, on average.
_CLUSTERS, _ROWS_A_CLUSTER = (8, 16, 32), 50
_COMPONENTS, _CLUSTERED_ROWS, _STEPS = 48, 5000, 15
# The commonest words are tried, of those in at least so many texts and at most this share.
_MOST_WORDS, _FEWEST_TEXTS, _COMMONEST = 500, 15, 0.7
_WORDS = re.compile(r"[^\W_]+(?:['’][^\W_]+)?")


@dataclass(frozen=True)
class Subgroup:
    """`rows` marks its rows. Of a cluster, `distance` is every row's from the centre."""

    column: str
    label: str
    rows: Tensor
    other_column: str | None = None
    distance: Tensor | None = None


def named_columns(x: Features, encoded: bool) -> list[str]:
    """The columns that mean something by themselves, unlike a pixel or an encoder's feature."""
    if encoded or x.image_shape or x.schema.form.words:
        return list(x.category_names)
    # Among named columns, those with an index in brackets are one part of a dict.
    parts = x.schema.named and any(
        x.numeric_names[j].endswith("]") for j in in_vectors(x.numeric_names)
    )
    if len(x.names) <= _SEARCHED_COLUMNS and not parts:
        return list(x.names)
    of_vectors = set(in_vectors(x.numeric_names))
    numbers = [name for j, name in enumerate(x.numeric_names) if j not in of_vectors]
    return [*x.category_names, *numbers][:_SEARCHED_COLUMNS]


def all_subgroups(sample: Sample, x: Features, rows: Tensor, rng: Rng) -> Iterator[Subgroup]:
    """`x` is the sample's X at `rows`. The numbers that are no named columns are clustered."""
    named = named_columns(x, sample.encoded_x)
    others = [j for j, name in enumerate(x.numeric_names) if name not in named]
    others = others or in_vectors(x.numeric_names)
    clusters = _clusters(x.numeric[:, others], rng) if others else []
    texts = [sample.texts[k] for k in sample.origin[rows].tolist()] if sample.texts else []
    of_columns = (subgroup for column in named for subgroup in candidates(x, column))
    words = texts_by_word(texts, x.device).items()
    of_words = (Subgroup(WORD, f"texts with the word {word!r}", rows) for word, rows in words)
    return chain(of_columns, clusters, of_words)


def _clusters(values: Tensor, rng: Rng) -> list[Subgroup]:
    values, found = compress(values, _COMPONENTS, rng), []
    head = values[:_CLUSTERED_ROWS].cpu().double().numpy()
    most = min(len(values) // _ROWS_A_CLUSTER, len(np.unique(head, axis=0)))
    for count in sorted({min(each, most) for each in _CLUSTERS} - {0, 1}):
        with warnings_ignored("One of the clusters is empty"):
            centres, _ = scipy.cluster.vq.kmeans2(
                head, count, _STEPS, minit="points", seed=np.random.default_rng(rng.seed())
            )
        distance, nearest = torch.cdist(values, values.new_tensor(centres)).min(1)
        found += [
            Subgroup(CLUSTER, "a cluster of similar rows", nearest == k, distance=distance)
            for k in range(count)
        ]
    return found


def texts_by_word(texts: list[str], device: torch.device) -> dict[str, Tensor]:
    """For each common word, marks of the texts that hold it."""
    held = [set(_WORDS.findall(text.casefold())) for text in texts]
    counts = Counter(word for each in held for word in each)
    words = [w for w, n in counts.items() if _FEWEST_TEXTS <= n <= _COMMONEST * len(texts)]
    return {
        word: torch.tensor([word in each for each in held], device=device)
        for word in sorted(words, key=lambda word: (-counts[word], word))[:_MOST_WORDS]
    }


def slices(
    x: Features, column: str, shares: tuple[float, ...] = (0.2, 0.4, 0.6, 0.8)
) -> list[Subgroup]:
    """Cut one column into its levels, or into ranges at the given quantiles."""
    if column in x.category_names:
        j = x.category_names.index(column)
        return [
            Subgroup(column, f"{column} = {level}", x.codes[:, j] == code)
            for code, level in enumerate(x.levels[j][:_SEARCHED_LEVELS])
        ]
    return [
        _between(x, column, *edges) for edges in pairwise([None, *_cuts(x, column, shares), None])
    ]


def _values(x: Features, column: str) -> Tensor:
    return x.original[:, x.numeric_names.index(column)]


def _cuts(x: Features, column: str, shares: tuple[float, ...]) -> list[float]:
    ordered = _values(x, column).sort().values
    cuts = ordered[[int(share * len(ordered)) for share in shares]].unique()
    return cuts[cuts < ordered[-1]].tolist() or ordered[ordered < ordered[-1]][-1:].tolist()


def _between(x: Features, column: str, low: float | None, high: float | None) -> Subgroup:
    values = _values(x, column)
    rows = (values > (-torch.inf if low is None else low)) & (
        values <= (torch.inf if high is None else high)
    )
    write = _date_text if column in x.schema.dates else "{:.6g}".format
    if high is None:
        label = column if low is None else f"{column} > {write(low)}"
    else:
        label = ("" if low is None else f"{write(low)} < ") + f"{column} <= {write(high)}"
    return Subgroup(column, f"{label} UTC" if x.schema.dates.get(column) else label, rows)


def _date_text(days: float) -> str:
    moment = str(from_days(days).astype("datetime64[s]")).replace("T", " ")
    # A time of day alone is held as a moment of day 0.
    return moment.removesuffix(" 00:00:00").removeprefix("1970-01-01 ")


def candidates(x: Features, column: str) -> list[Subgroup]:
    """Levels of a category; for a number, its tails at each decile and runs of its fifths."""
    if column in x.category_names:
        return slices(x, column)
    tails = [edges for cut in _cuts(x, column, _CUTS) for edges in ((None, cut), (cut, None))]
    runs = combinations(_cuts(x, column, _CUTS[1::2]), 2)
    return [_between(x, column, *edges) for edges in [*tails, *runs]]
