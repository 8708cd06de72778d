"""Our default calls on other people's benchmarks, beside the best power known on each."""

from dataclasses import dataclass

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.designs.published import RIVALS
from experiments.studies.base import Cell, Options, Study, Values


@dataclass(frozen=True)
class DefaultCall:
    """Whichever call the draw is for. The `rival`'s power is reported beside its p-value."""

    rival: float | None = None

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        if "model" in draw.truth:
            model = draw.truth["model"]
            result = c2st.model_test(draw.x1, draw.y1, model, seed=seed, device=device)
        elif draw.y1 is None:
            result = c2st.marginal_test(draw.x1, draw.x2, seed=seed, device=device)
        else:
            result = c2st.conditional_test(*draw.groups, seed=seed, device=device)
        return {"pvalue": result.pvalue} | ({} if self.rival is None else {"rival": self.rival})


def _cells(options: Options) -> list[Cell]:
    cases = dict.fromkeys((name, rows) for name, size in RIVALS for rows in options.rows(size))
    return [
        Cell(f"published-{name}", rows, changed, "default", DefaultCall(rival if changed else None))
        for name, rows in cases
        for rival in [RIVALS.get((name, rows))]
        for changed in (False, True)
    ]


STUDIES = [Study("published", "Other people's benchmarks, beside their best power", _cells, 100)]
