"""Contenders that measure something other than one conditional p-value."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.studies.base import Contender, Values


@dataclass(frozen=True)
class RatioError:
    """Mean squared errors of r(x) and of r(y|x), which is 1 in the paper's real-data null."""

    learner: Any

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        assert draw.ratio is not None
        joint = np.c_[draw.x1, draw.y1], np.c_[draw.x2, draw.y2]
        # Both fits need the same folds, and rows that are copies in X are not so once Y is added.
        distinct = np.unique(np.r_[draw.x1, draw.x2], axis=0, return_inverse=True)[1]
        options: dict[str, Any] = {"ratio": self.learner, "seed": seed, "device": device}
        options["clusters"] = tuple(np.split(distinct.ravel(), [len(draw.x1)]))
        # Bad weights are what this measures, so their warnings add nothing.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            of_x, of_both = (
                c2st.importance_weights(*pair, folds=2, **options).cpu().double()
                for pair in ((draw.x1, draw.x2), joint)
            )
        errors = {
            "x": of_x - torch.from_numpy(draw.ratio(draw.x2)),
            "y_given_x": of_both / of_x - 1,
        }
        return {
            f"log10_mse_{key}": float(error.square().mean().log10())
            for key, error in errors.items()
        }


@dataclass(frozen=True)
class Marginal:
    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        return {"pvalue": c2st.marginal_test(draw.x1, draw.x2, seed=seed, device=device).pvalue}


@dataclass(frozen=True)
class Diagnosis:
    """Whether intervals cover the truth, and whether what is flagged is what was planted."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        report = c2st.diagnose_shift(*draw.groups, seed=seed, device=device)
        values = {
            "pvalue": report.concept.pvalue,
            "change_flagged": float(bool(report.kinds or report.regions)),
        }
        if not draw.truth:
            values["anything_flagged"] = float(bool(report.kinds or report.regions or report.moved))
        for part in {"explained", "unexplained"} & set(draw.truth):
            interval = report.gaps[0]["explained" if part == "explained" else "unexplained"]
            values[f"{part}_covered"] = float(
                interval["low"] <= draw.truth[part] <= interval["high"]
            )
        if "starts" in draw.truth and report.concept.reject:
            first = report.regions[0]["label"] if report.regions else ""
            values["subgroup_first"] = float(first.startswith(draw.truth["starts"]))
        return values


@dataclass(frozen=True)
class ManyGroups:
    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        result = c2st.k_sample_test(draw.truth["groups"], seed=seed, device=device)
        found = [pair["groups"] for pair in result.details["pairs"] if pair["reject"]]
        return {
            "pvalue": result.pvalue,
            "false_pair": float(any(draw.truth["odd"] not in pair for pair in found)),
        }


@dataclass(frozen=True)
class Sites:
    """`found` is the share of the changed sites that are named, and `other` marks any other."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        result = c2st.k_sample_test(draw.truth["groups"], seed=seed, device=device)
        steps, groups = draw.truth["steps"], result.details["groups"]
        named = np.array([each["reject"] for each in groups])
        gaps = [(step, each["gap"]) for step, each in zip(steps, groups, strict=True)]
        values = {
            "other": float(named[steps == 0].any()),
            "covered": float(np.mean([g["low"] <= step <= g["high"] for step, g in gaps if g])),
        }
        if steps.any():
            values |= {"found": named[steps > 0].mean(), "all_found": float(named[steps > 0].all())}
        return values


@dataclass(frozen=True)
class Reduced:
    """The default test after an encoder that keeps only a few averages of each image."""

    side: int

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        encoder = torch.nn.AdaptiveAvgPool2d(self.side)
        return {
            "pvalue": c2st.conditional_test(
                *draw.groups, x_encoder=encoder, seed=seed, device=device
            ).pvalue
        }


@dataclass(frozen=True)
class Subsample:
    """A test through Algorithm 1, with its subsample's size and whether it overflowed."""

    method: Any

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        result = c2st.conditional_test(*draw.groups, method=self.method, seed=seed, device=device)
        found = result.diagnostics
        return {
            "pvalue": result.pvalue,
            "size": found["subsample_size"],
            "overflow": float(found["subsample_overflow"]),
        }


@dataclass(frozen=True)
class Unpaired:
    """A contender on rows whose Y is shuffled within each group, as in the authors' Algorithm 1."""

    contender: Contender

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        rng = np.random.default_rng([seed, 1])
        shuffled = replace(draw, y1=rng.permutation(draw.y1), y2=rng.permutation(draw.y2))
        return self.contender(shuffled, seed, device)
