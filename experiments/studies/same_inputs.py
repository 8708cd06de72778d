"""The exact tests, beside sbi's L-C2ST and model-equality-testing."""

from dataclasses import dataclass

import torch

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.designs.same_inputs import FAULTS
from experiments.studies.base import Cell, Options, Study, Values, grid
from torch_c2st.errors import import_extra
from torch_c2st.runtime import global_rng_restored


@dataclass(frozen=True)
class Exact:
    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        if "model" in draw.truth:
            model = draw.truth["model"]
            result = c2st.model_test(draw.x1, draw.y1, model, seed=seed, device=device)
        else:
            ids = (draw.truth["ids"],) * 2
            result = c2st.conditional_test(*draw.groups, pairs=ids, seed=seed, device=device)
        return {"pvalue": result.pvalue}


@dataclass(frozen=True)
class LocalC2ST:
    """It tests at one observation, here the first. Its own default is 100 `null_fits`."""

    null_fits: int = 19

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        at = draw.x1[:1]
        arrays = draw.y1, draw.x1, draw.y2, draw.truth["model"](at.repeat(1000, 0)), at
        true, x, drawn, drawn_there, there = (torch.tensor(each).float() for each in arrays)
        with global_rng_restored(seed % 2**31):
            test = import_extra("sbi.diagnostics.lc2st", "peers").LC2ST(
                true, x, drawn, num_trials_null=self.null_fits
            )
            test.train_on_observed_data(verbosity=0)
            test.train_under_null_hypothesis(verbosity=0)
            return {"pvalue": float(test.p_value(drawn_there, there))}


@dataclass(frozen=True)
class HammingMMD:
    """model-equality-testing's recommended test, on the answers' tokens."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        algorithm = import_extra("model_equality_testing.algorithm", "peers")
        ids = torch.tensor(draw.truth["ids"])
        samples = [
            algorithm.CompletionSample(ids, torch.tensor(side), int(ids.max()) + 1)
            for side in draw.truth["tokens"]
        ]
        with global_rng_restored(seed % 2**31):
            found = algorithm.run_two_sample_test(*samples, stat_type="mmd_hamming", b=200)
        return {"pvalue": float(found[0])}


def _cells(options: Options) -> list[Cell]:
    posteriors = [f"posterior-{fault}" for fault in FAULTS]
    return [
        *grid(posteriors, options.rows(300), {"exact": Exact(), "L-C2ST": LocalC2ST()}),
        *grid(["sentences"], options.rows(160), {"exact": Exact(), "Hamming": HammingMMD()}),
    ]


STUDIES = [Study("same-inputs", "model_test and pairs=, beside two other tools", _cells, 50)]
