"""Linear probes: the penalised regressions that a module has beside its backbone.

A few hundred rows cannot teach a network much about a wide X, and it soon learns them by heart. A
linear model with a cross-validated penalty (Alain and Bengio, 2016) does well on so few.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d

from torch_c2st.data.splits import Split
from torch_c2st.functional.links import fit_folds
from torch_c2st.functional.transforms import log_radius, principal_components
from torch_c2st.learners.neural.joint import flat
from torch_c2st.modules.backbones import logistic_loss, tamed
from torch_c2st.runtime import Rng, widen

# Rows that are wider than this are cut to their first principal components.
_WIDEST_UNROTATED, _COMPONENTS = 1024, 256
# Images are averaged down to so many cells a side, since neighbouring pixels say the same.
_SIDE = 14
# In standard deviations. It keeps a pixel or a word that is seldom used from deciding a row.
_BOUND = 5.0
_FOLDS = 5
# The prior variance of the linear predictor is tried in steps of this factor, up to so many from 1.
_FACTOR, _MOST_STEPS = 4.0, 4
# Conjugate gradients need few steps when the curvature is known.
_SOLVER_STEPS = {"gaussian": 3, "logistic": 8, "softmax": 12}


class Estimates(nn.Module):
    """Tensors that are set in closed form, and are in the `state_dict` once they are.

    They are no buffers, so weight averaging leaves them alone and half precision does not round
    them. A checkpoint that lacks them leaves them unset.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tensors: dict[str, Tensor] = {}

    @property
    def fitted(self) -> bool:
        return bool(self.tensors)

    def read(self, name: str, like: Tensor) -> Tensor:
        """On the device of `like`, where it then stays, and in its float type."""
        if self.tensors[name].device != like.device:
            with torch.inference_mode(False):
                self.tensors[name] = self.tensors[name].to(like)
        return self.tensors[name].to(like.dtype)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: each for name, each in self.tensors.items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *_: Any, **__: Any) -> None:
        names = (key.removeprefix(prefix) for key in state_dict if key.startswith(prefix))
        self.tensors = {n: state_dict[prefix + n].clone() for n in names if "." not in n}


def as_columns(values: Tensor) -> Tensor:
    """Flat rows of float32 or float64, with images made coarse."""
    values = values if values.dtype == torch.float64 else values.float()
    if values.ndim == 4 and values.shape[1] <= 4:
        values = adaptive_avg_pool2d(values, [min(_SIDE, side) for side in values.shape[2:]])  # type: ignore[arg-type]
    return flat(values)


class Standardiser(Estimates):
    """Bounded float32 columns of mean 0, whose variance is 1 on average."""

    def fit(self, values: Tensor) -> Tensor:
        usual = tamed(values)
        spread = usual.std(0, correction=0)
        varies = spread > 1e-6 * (usual - usual[0]).abs().amax(0)
        self.tensors = {"centre": usual.mean(0), "gain": torch.where(varies, 1 / spread, 0)}
        if values.shape[1] > _WIDEST_UNROTATED:
            scaled = self(values)
            rotation, _ = principal_components(scaled, _COMPONENTS, Rng(0, values.device))
            if rotation.shape[1]:
                self.tensors["rotation"] = rotation / (scaled @ rotation).square().mean().sqrt()
        return self(values)

    def forward(self, values: Tensor) -> Tensor:
        scaled = (values - self.read("centre", values)) * self.read("gain", values)
        scaled = scaled.float().clamp(-_BOUND, _BOUND)
        return scaled @ self.read("rotation", scaled) if "rotation" in self.tensors else scaled


class LinearProbe(Estimates):
    """A linear predictor of a row's columns and of its distance from their mean.

    No line tells apart two groups that differ only in that distance.
    """

    def __init__(self) -> None:
        super().__init__()
        self.columns, self.radius = Standardiser(), Standardiser()

    def fit(
        self, x: Tensor, target: Tensor, weight: Tensor, link: str, *, again: bool = False
    ) -> Tensor:
        """Returns each row's predictor, from a fit that left out its fold. Rows are shuffled."""
        self.radius.fit(log_radius(self.columns.fit(x)))
        design = self._design(x)
        split = Split.crossed(torch.arange(len(x), device=x.device) % _FOLDS, _FOLDS)
        weights = split.train * weight / weight.mean()

        def attempt(step: int) -> tuple[float, Tensor, Tensor]:
            penalty = widen(torch.full_like(design[0], design.shape[1] / _FACTOR**step))
            # The intercept is all but free, and the radius may matter as much as all the rest.
            penalty[0], penalty[1] = 0.1, 1 / _FACTOR**step
            beta = fit_folds(design, target, weights, penalty, link, _SOLVER_STEPS[link])
            held_out = torch.empty_like(target)
            for fold, own in enumerate(beta):
                held_out[fold::_FOLDS] = design[fold::_FOLDS] @ own.T
            return float(weight @ _deviance(held_out, target, link)), beta.mean(0).T, held_out

        # A probe that follows a backbone's features keeps the penalty that it first chose.
        first = step = int(self.tensors.get("step", 0)) if again else 0
        best = attempt(step)
        for move in () if again else (1, -1):
            while abs(step + move) <= _MOST_STEPS and (tried := attempt(step + move))[0] < best[0]:
                best, step = tried, step + move
            if step != first:
                break
        self.tensors = {"beta": best[1].contiguous(), "step": torch.tensor(step, device="cpu")}
        return best[2]

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):
            design = self._design(x)
            return design @ self.read("beta", design)

    def _design(self, x: Tensor) -> Tensor:
        columns = self.columns(x)
        radius = self.radius(log_radius(columns))
        return torch.cat([torch.ones_like(radius), radius, columns], 1)


def _deviance(predictor: Tensor, target: Tensor, link: str) -> Tensor:
    if link == "gaussian":
        return (predictor - target).square().sum(1)
    if link == "logistic":
        return logistic_loss(predictor, target).sum(1)
    return -(target * predictor.log_softmax(1)).sum(1)
