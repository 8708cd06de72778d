"""Choose rows that show a shift, where X's columns mean nothing one by one."""

from typing import Any

import numpy as np
from torch import Tensor

from torch_c2st.data.predicted import Predicted
from torch_c2st.data.repeats import distinct
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.places import named_columns
from torch_c2st.findings import Specimens
from torch_c2st.render.wording import in_vectors

_PAIRS, _MISTAKES = 6, 12


def choose_specimens(
    sample: Sample, logit: Tensor, predicted: Predicted | None
) -> tuple[Specimens, list[Any]]:
    """The new rows that are least like the old, each beside a typical old row of its class.

    Also the new rows that the model gets most wrong, and apart from all these its answers to them.
    With no labels, its answers are the classes.
    """
    named = len(named_columns(sample.x, sample.encoded_x)) == len(sample.x.names)
    if named and not (sample.texts or in_vectors(sample.x.numeric_names)):
        return {}, []
    second, novelty = sample.second.cpu().numpy(), logit.cpu().numpy()
    rows = (sample.origin - sample.second * sample.given[0]).cpu().numpy()
    kinds = np.zeros(len(sample), int)
    if not sample.unlabelled and sample.target.classes:
        kinds = sample.target.codes(sample.y).cpu().numpy()
    elif predicted and predicted.kind != "numbers":
        answers = predicted.values.argmax(1) if predicted.kind == "classes" else predicted.flagged
        kinds = answers.view(len(sample), -1)[:, 0].numpy()

    # Copies of a row are shown once.
    once = np.zeros(len(sample), bool)
    once[distinct(sample.x)[1]] = True
    olds, news = list[int](), _in_turn(np.flatnonzero(second & once), novelty, kinds)[:_PAIRS]
    distance = np.abs(novelty - np.median(novelty[~second]))
    for place in news:
        free = np.setdiff1d(np.flatnonzero(~second), olds)
        olds.append(free[np.lexsort([distance[free], kinds[free] != kinds[place]])[0]])
    found: Specimens = {"old": rows[olds].tolist(), "new": rows[news].tolist()}
    if not sample.unlabelled and predicted:
        misses = _misses(predicted).numpy()
        wrong = _in_turn(np.flatnonzero(second & once & (misses > 0)), misses, kinds)[:_MISTAKES]
        return found | {"mistakes": rows[wrong].tolist()}, list(map(predicted.answer, wrong))
    return found, []


def _in_turn(places: np.ndarray, scores: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """From the highest score down, with each kind's first row before any kind's second."""
    import pandas as pd

    places = places[np.argsort(-scores[places], kind="stable")]
    turns = pd.Series(kinds[places]).groupby(kinds[places]).cumcount()
    return places[np.argsort(turns.to_numpy(), kind="stable")]


def _misses(predicted: Predicted) -> Tensor:
    """How wrong the model is at each row, or 0 if it is right."""
    if predicted.kind == "numbers":
        return (predicted.values - predicted.truth).abs().mean(1)
    doubt = 1 - predicted.of_truth if predicted.form == "probabilities" else 1
    return (predicted.mistakes * doubt).mean(1)
