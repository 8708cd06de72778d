"""In texts, the words beside which Y moved more than it did elsewhere."""

import scipy
import torch

from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.gap import mean_gap
from torch_c2st.diagnosis.places import texts_by_word
from torch_c2st.diagnosis.quantities import plain_quantities
from torch_c2st.findings import WordMove

_CLASSES, _FEWEST_TEXTS, _LISTED_WORDS = 128, 5, 10


def moved_words(sample: Sample, alpha: float) -> list[WordMove]:
    """The clearest first, each with the class or number that moved most. P-values are Bonferroni's.

    Y's mean among a word's texts must have moved, and by more than among the others. These are
    plain means, which a reader can check, and are not adjusted for the rest of the text.
    """
    quantities = plain_quantities(sample.y, _CLASSES)
    words = texts_by_word([sample.texts[k] for k in sample.origin.tolist()], torch.device("cpu"))
    if not (words and quantities):
        return []
    values = torch.stack([each.values for each in quantities], 1)
    effects = mean_gap(sample, values).design_effects.cpu()
    values, second = values.cpu().double(), sample.second.cpu()
    weighted = sample.dependence.cpu().weighted
    inside = torch.stack(list(words.values())).double()
    # Each is (2, words, quantities), among a word's texts and then among the others.
    gaps, variances = [], []
    for marks in (inside, 1 - inside):
        weights = torch.stack([marks * weighted(side) for side in (~second, second)])
        sizes = weights.sum(2, keepdim=True).clamp(min=1e-12)
        one, two = weights @ values / sizes
        pooled = weights.sum(0) / sizes.sum(0)
        spread = pooled @ values.square() - (pooled @ values).square()
        gaps.append(two - one)
        variances.append(spread * effects * (1 / sizes).sum(0))
        if marks is inside:
            shares = weights / sizes
    own = gaps[0] / variances[0].clamp(min=1e-12).sqrt()
    beyond = (gaps[0] - gaps[1]) / (variances[0] + variances[1]).clamp(min=1e-12).sqrt()
    counts = torch.stack([inside @ side.double() for side in (~second, second)]).long()
    # Of two quantities that moved as clearly, as two classes do, the one that rose is named.
    scores = own.abs().minimum(beyond * own.sign()) + 1e-6 * own.sign()
    scores, which = (scores * (counts.amin(0) >= _FEWEST_TEXTS)[:, None]).max(1)
    pvalues = (2 * own.numel() * scipy.special.ndtr(-scores.numpy())).clip(1e-300, 1)
    found: list[WordMove] = []
    for k in scores.argsort(descending=True, stable=True)[:_LISTED_WORDS].tolist():
        quantity = quantities[int(which[k])]
        before, after = (shares[:, k] @ quantity.given.cpu().double()).tolist()
        if pvalues[k] <= alpha:
            found.append(
                {
                    "word": list(words)[k],
                    "name": quantity.name,
                    "rate": quantity.is_rate,
                    "before": before,
                    "after": after,
                    "rows": counts[:, k].tolist(),
                    "pvalue": float(pvalues[k]),
                }
            )
    return found
