"""Whether estimated weights really make the groups alike in X."""

import scipy
import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.functional.pvalues import studentize
from torch_c2st.functional.transforms import legendre, ranks

_CHANCE_OF_A_NEEDLESS_WARNING = 0.005
_MOST_VALUES = 2**24


def doubt_weights(sample: Sample, logit: Tensor) -> list[str]:
    """Warn if, after weighting, some column's location or spread differs beyond chance."""
    names = sample.x.dense_names()
    rows = slice(_MOST_VALUES // len(names))
    part, logit = sample[rows], logit[rows]
    features = legendre(ranks(part.x.dense()), 2).flatten(1)
    first, second, weight = (
        features[~part.second],
        features[part.second],
        (-logit[part.second]).softmax(0),
    )
    # Deviations from group 1's mean keep the variance honest when a few rows carry the weight.
    deviations = second - first.mean(0)
    variance = first.var(0) / len(first) + weight.square() @ deviations.square()
    varies = features.amax(0) > features.amin(0)
    size, place = torch.max(studentize(weight @ deviations, variance).abs().where(varies, 0), 0)
    if not size > -scipy.special.ndtri(_CHANCE_OF_A_NEEDLESS_WARNING / (2 * features.shape[1])):
        return []
    return [
        f"After weighting, the groups still differ in column {names[int(place) // 2]!r} of X. This "
        "method trusts its weights, so a rejection may be covariate shift. Use method='auto'."
    ]
