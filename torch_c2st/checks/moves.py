"""How far one column of X moved between the groups."""

import torch

from torch_c2st.data.sample import Sample


def column_move(sample: Sample, name: str) -> dict[str, float | str]:
    """The groups' means and their gap in standard deviations; of a category, its top mover's.

    Empty for a name that is no column, such as a principal component's.
    """
    x, sides = sample.x, (~sample.second, sample.second)
    if name in x.category_names:
        j = x.category_names.index(name)
        counts = [x.codes[side, j].bincount(minlength=len(x.levels[j])) for side in sides]
        one, two = (count / count.sum() for count in counts)
        level = int((two - one).abs().argmax())
        before, after = float(one[level]), float(two[level])
        spread = max((before + after) * (2 - before - after), 1e-12) ** 0.5 / 2
        size = (after - before) / spread
        return {"level": str(x.levels[j][level]), "before": before, "after": after, "size": size}
    if name not in x.numeric_names:
        return {}
    j = x.numeric_names.index(name)
    # Dividing first keeps a sum of huge values finite.
    before, after = (float((x.original[side, j] / side.sum()).sum()) for side in sides)
    one, two = (x.numeric[side, j] for side in sides)
    spreads = torch.stack([one.std(), two.std()]).clamp(min=1e-6)
    return {
        "before": before,
        "after": after,
        "size": float((two.mean() - one.mean()) / x.numeric[:, j].std().clamp(min=1e-6)),
        "spread_ratio": float(spreads[1] / spreads[0]),
    }
