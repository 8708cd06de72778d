"""The neural learner: its settings, and how a problem becomes a training run."""

from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_c2st.data.splits import position_in_group
from torch_c2st.errors import (
    require,
    require_choice,
    require_count,
    require_number,
    require_positive,
    require_several,
)
from torch_c2st.functional.transforms import compress
from torch_c2st.learners.base import Learner, Problem
from torch_c2st.learners.linear import fit_linear, likeliest_penalty, with_intercept
from torch_c2st.learners.neural.backbones import ConvNet, Separate, StackedMLP
from torch_c2st.runtime import Rng, global_rng_restored

_HELD_OUT_EVERY = 6
_MOST_HELD_OUT = 4096
_WIDE = 128


@dataclass(frozen=True)
class Network(Learner):
    """A ReLU network trained by Lightning, with early stopping on a sixth of its rows.

    All members of a split train as one stacked module.

    Args:
        hidden: Widths of the hidden layers.
        loss: For a density ratio: "logistic", or "least-squares", mean_2(r^2) / 2 - mean_1(r).
        bound: A fitted ratio stays between 1 / bound and bound.
        backbone: "mlp", or "conv" for images.
        module: Your own network, in place of the backbone. It gets standardised rows, or images,
            and returns a logit or a prediction for each. Copies of it are trained.
        learning_rate: Adam's. None suits the backbone.
        max_epochs: An epoch is a run of steps between two looks at the held-out rows.
        patience: Stop after this many epochs without improvement.
        trainer: Options for `lightning.Trainer`.

    >>> from torch_c2st.methods import MMD
    >>> method = MMD(ratio=Network(loss="least-squares", trainer={"gradient_clip_val": 1.0}))
    """

    hidden: tuple[int, ...] = (32, 32)
    loss: Literal["logistic", "least-squares"] = "logistic"
    bound: float = 50.0
    backbone: Literal["mlp", "conv"] = "mlp"
    module: nn.Module | None = None
    learning_rate: float | None = None
    max_epochs: int = 60
    patience: int = 3
    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("loss", self.loss, ("logistic", "least-squares"))
        require_choice("backbone", self.backbone, ("mlp", "conv"))
        require_several("hidden", self.hidden)
        for width in self.hidden:
            require_count("Each of hidden", width, 1)
        require_number("bound", self.bound, "a number above 1", lambda bound: bound > 1)
        if self.learning_rate is not None:
            require_positive("learning_rate", self.learning_rate)
        require(
            self.module is None or isinstance(self.module, nn.Module),
            f"module must be an instance of nn.Module, not {self.module!r}.",
        )
        require(
            isinstance(self.trainer, dict),
            "trainer must be a dict of options for lightning.Trainer, such as {'max_epochs': 20}.",
        )
        require_count("max_epochs", self.max_epochs, 1)
        require_count("patience", self.patience, 1)

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        # Lightning takes seconds to import, so it waits until a network is needed.
        from torch_c2st.learners.neural import stacked as modules
        from torch_c2st.learners.neural import training

        stacked = self.module is None and self.backbone == "mlp"
        x = problem.x.dense().clamp(-10, 10)
        train, held_out = _hold_out(problem)
        if stacked and problem.x.image_shape:
            pixels = int(torch.Size(problem.x.image_shape).numel())
            leading = compress(x[:, :pixels], _WIDE // 2, rng)
            x = torch.cat([leading / leading.std(0).mean().clamp(min=1e-6), x[:, pixels:]], 1)
        with global_rng_restored(rng.seed()), torch.enable_grad():
            backbone = self._backbone(problem, x, train, rng)
            rate = self.learning_rate or (1e-2 if stacked else 3e-3)
            module = modules.for_problem(
                problem, backbone, rate, self.patience, self.bound, self.loss == "least-squares"
            )
            if isinstance(backbone, StackedMLP):
                _start_linear(backbone, problem, x, train, module.offset)
            options = {"max_epochs": self.max_epochs, **self.trainer}
            return training.fit_predict(module, problem, x, train, held_out, options, rng)

    def _backbone(self, problem: Problem, x: Tensor, train: Tensor, rng: Rng) -> nn.Module:
        members, outputs, shape = len(train), problem.target.shape[1], problem.x.image_shape
        if self.module is not None:
            only_pixels = shape is not None and torch.Size(shape).numel() == x.shape[1]
            copies = Separate(self.module, members, shape if only_pixels else None, outputs)
            copies = copies.to(x.device, x.dtype).eval()
            copies(x[:2].expand(members, -1, -1))  # Gives lazy layers their sizes.
            return copies.train()
        if self.backbone == "conv" and shape is not None:
            with torch.device("cpu"):
                return Separate(ConvNet(shape, x.shape[1], outputs), members, None, outputs).to(
                    x.device
                )
        require(self.backbone == "mlp", 'backbone="conv" needs X as images, of shape (n, C, H, W).')
        return StackedMLP(_relevance(x, problem, train), self.hidden, outputs, rng)


def _hold_out(problem: Problem) -> tuple[Tensor, Tensor]:
    """Part each member's rows into those that it learns from and those that stop it."""
    mask = problem.split.train
    if problem.clusters is not None:
        turn = problem.clusters.expand_as(mask)
    elif problem.task == "regression":
        turn = mask.cumsum(1)
    else:
        turn = position_in_group(problem.target[:, 0] > 0, mask)
    stagger = torch.arange(len(mask), device=mask.device)[:, None]
    held_out = mask & ((turn + stagger) % _HELD_OUT_EVERY == 1)
    held_out &= held_out.cumsum(1) <= _MOST_HELD_OUT
    train = mask & ~held_out
    return train, torch.where(held_out.any(1, keepdim=True), held_out, train)


@torch.no_grad()
def _start_linear(
    mlp: StackedMLP, problem: Problem, x: Tensor, train: Tensor, offset: Tensor
) -> None:
    """Start each member at its ridge fit, so that the layers only have to learn the rest."""
    logistic = problem.task != "regression"
    scale = 1 if logistic else problem.target_scale()
    for k, gate in enumerate(mlp.gate[:, 0]):
        rows, used = train[k].nonzero()[:20_000, 0], gate.topk(min(len(gate), _WIDE)).indices
        basis, weight = with_intercept(x[rows][:, used] * gate[used]), problem.weights[rows]
        data = basis, problem.target[rows], weight / weight.mean()
        guess = max(0.5, float(gate.square().sum()) / 2)
        penalty = likeliest_penalty(*data, guess, logistic=logistic)
        beta = fit_linear(*data, penalty, logistic=logistic, steps=4)
        mlp.line[k, used], mlp.shift[k] = beta[1:] / scale, (beta[:1] - offset[k]) / scale


def _relevance(x: Tensor, problem: Problem, train: Tensor) -> Tensor:
    """Scale for each member's inputs, so that a few useful columns are not lost among thousands."""
    if x.shape[1] <= 16:
        return x.new_ones((len(train), x.shape[1]))
    x, target = x[:20_000], problem.target[:20_000, :4]
    weight = (train * problem.weights)[:, :20_000]
    weight = weight / weight.sum(1, keepdim=True).clamp(min=1e-9)
    strength = x.new_zeros((len(train), x.shape[1]))
    for values in (x, x.abs()):
        values = values - values.mean(0)
        squares = values.square()
        for column in target.T:
            residual = weight * (column - (weight @ column)[:, None])
            z_square = (residual @ values).square() / (residual.square() @ squares).clamp(min=1e-12)
            clear = (z_square - 2 * torch.tensor(x.shape[1], device=x.device).log()).clamp(min=0)
            strength += clear + (z_square.mean(1, keepdim=True) - 1).clamp(min=0.01)
    return (8 * strength / strength.sum(1, keepdim=True)).clamp(max=1).sqrt()
