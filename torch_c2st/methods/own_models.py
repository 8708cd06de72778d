"""Users' own models in a debiased test. Their outputs join X as columns, and are not trusted.

The built-in regressions then recalibrate those columns, and the residualiser projects them out. So
a model that overfits, or that trained on other rows, costs at most power. A known ratio is the
exception: it is used as it is.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_c2st.data.losses import as_adjusted_columns
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.functional.transforms import compress
from torch_c2st.inference.adjustment import Adjustment, adjust
from torch_c2st.inference.directions import MOST_RESPONSES
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import estimate_ratio
from torch_c2st.learners.outcome import fit_outcome
from torch_c2st.runtime import Rng


def adjust_with_own(
    sample: Sample,
    folds: int,
    rng: Rng,
    *,
    learner: Learner | None = None,
    ratio: Learner | None = None,
    outcome: Learner | None = None,
    logit: Tensor | None = None,
    guesses: Sequence[Guesses] = (),
) -> Adjustment:
    """`adjust`, beside the outputs of `ratio`, of `outcome`, of a trained `learner`, and `guesses`.

    `logit` is the held-out log-odds of the group, if a method has fitted its own.
    """
    split, found = cross_split(sample.second, folds, sample.blocks), list(guesses)
    if ratio is not None:
        log_ratio = estimate_ratio(ratio, sample.x, sample.second, split, rng, sample.blocks)
        logit = log_ratio.logit(sample.second) if ratio.exact else None
        found += [] if ratio.exact else [Guesses(log_ratio.log[:, None])]
    if learner is not None and learner.frozen:
        found, learner = [*found, *learner.guesses(sample.x, sample.y)], None
    if outcome is not None and outcome.frozen:
        found += outcome.guesses(sample.x, sample.y)
    elif outcome is not None:
        found.append(fit_outcome(outcome, sample.x, sample.y, split, sample.blocks, rng))
    chances = next((each for each in found if each.classes), None)
    if found:
        columns = [_as_columns(each, rng) for each in found]
        columns += [] if sample.x.model_outputs is None else [sample.x.model_outputs]
        x = replace(sample.x, model_outputs=torch.cat(columns, 1))
        sample = replace(sample, x=x, y=sample.y.as_classes() if chances else sample.y)
    return adjust(sample, folds, learner, rng, logit, chances=chances)


def _as_columns(guesses: Guesses, rng: Rng) -> Tensor:
    values = guesses.values
    if guesses.classes is None:
        return compress(values, MOST_RESPONSES, rng)
    return values[:, 1:].logit(1e-4) if values.shape[1] == 2 else as_adjusted_columns(values)
