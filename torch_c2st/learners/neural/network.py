"""The neural learner: its settings, and how a problem becomes a training run."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_c2st.data.features import Features
from torch_c2st.data.splits import position_in_group
from torch_c2st.errors import (
    InputError,
    blamed_on,
    require,
    require_choice,
    require_count,
    require_number,
    require_positive,
    require_several,
)
from torch_c2st.functional.transforms import principal_components
from torch_c2st.learners.base import Learner, Problem
from torch_c2st.learners.neural.joint import Joint, reads_images, takes_two
from torch_c2st.learners.neural.stacks import (
    BOUND,
    ConvNet,
    Members,
    Parted,
    Separate,
    StackedMLP,
    rotated,
)
from torch_c2st.learners.neural.start import Start, relevance
from torch_c2st.runtime import Rng, chunks, global_rng_restored

HELD_OUT_EVERY = 6
_MOST_HELD_OUT, _FEW_COLUMNS = 4096, 16
# More columns than this are rotated if so many components hold this share of their variance.
_WIDE, _COMPONENTS, _REDUNDANT = 128, 96, 0.65


@dataclass(frozen=True)
class Network(Learner):
    """A ReLU network trained by Lightning, with early stopping on a sixth of its rows.

    It starts from the fit of `Splines`, so that few rows are enough. All members
    of a split train as one stacked module.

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
            self.module is None or any(each.requires_grad for each in self.module.parameters()),
            "module has no parameter to train. Unfreeze it, or pass it without Network to have it "
            "used as it is.",
        )
        require(
            isinstance(self.trainer, dict),
            "trainer must be a dict of options for lightning.Trainer, such as {'max_epochs': 20}.",
        )
        require_count("max_epochs", self.max_epochs, 1)
        require_count("patience", self.patience, 1)

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        return self.fit(problem, rng).predict(problem.x.dense(), problem.split.owner)

    def outputs(self, x: Features) -> int | None:
        if self.module is None:
            return None
        rows = x[:2].dense()
        rows = rows.unflatten(1, x.image_shape) if x.image_shape and not x.levels else rows
        cure = "Check that it takes such rows; a lazy first layer fits any width."
        with global_rng_restored(0), blamed_on("The module failed on X", cure):
            return copy.deepcopy(self.module).to(rows).eval()(rows)[0].numel()

    def fit(self, problem: Problem, rng: Rng, *, refit: bool = True) -> Members:
        """With `refit`, the closed-form start ends up using the stopping rows too."""
        # Lightning takes seconds to import, so it waits until a network is needed.
        from torch_c2st.learners.neural import training

        x, train = problem.x.dense().clamp(-BOUND, BOUND), hold_out(problem)[0]
        rotation, start, offset = x.new_zeros((0, 0)), None, _offset(problem)
        scale = x.new_ones(1)
        if problem.task == "regression":
            scale = problem.target[problem.split.train.any(0)].std(0).clamp(min=1e-12)
        backbone: nn.Module
        with global_rng_restored(rng.seed()):
            if self.module is None and self.backbone == "mlp":
                rotation = _rotation(x, problem, rng)
                x = rotated(x, rotation)
                gate = x.new_ones((len(train), x.shape[1]))
                if not len(rotation) and x.shape[1] > _FEW_COLUMNS:
                    gate = relevance(x, problem, train)
                backbone = StackedMLP(gate, self.hidden, problem.target.shape[1], rng)
                scaled = replace(problem, target=problem.target / scale)
                early, full = Start.of(x, scaled, train, gate, offset / scale, rng)
                start = full if refit else early
                x = torch.cat([early(x[rows]) for rows in chunks(len(x))])
            else:
                backbone = self._copies(problem, x, len(train))
            log_bound = math.log(self.bound) if problem.task == "ratio" else None
            members = Members(rotation, None, backbone, offset, scale, log_bound)
            training.train(members, problem, x, self, rng)
        members.start = start
        return members

    def _copies(self, problem: Problem, x: Tensor, members: int) -> Separate:
        outputs, shape, module = problem.target.shape[1], problem.x.image_shape, self.module
        if module is None:
            require(shape is not None, 'backbone="conv" needs X as images, of shape (n, C, H, W).')
            with torch.device("cpu"):
                module = ConvNet(shape or (), x.shape[1], outputs)
            return Separate(module, members, None, outputs).to(x.device)
        shape = shape if shape and math.prod(shape) == x.shape[1] else None
        copies = Separate(module, members, shape, outputs)
        if problem.sides and (takes_two(module) or (reads_images(module) and _fails(copies, x))):
            with torch.device("cpu"):
                joint = Parted(Joint(module, side_by_side=False), *_places(*problem.sides))
            copies = Separate(joint, members, None, outputs)
        copies = copies.to(x.device, x.dtype).eval()
        copies(x[:2].expand(members, -1, -1))  # Gives lazy layers their sizes.
        return copies.train()


def _offset(problem: Problem) -> Tensor:
    """(members, 1, outputs): each member's mean, or its prior logits."""
    weight = problem.split.train * problem.weights
    if problem.task == "regression":
        return (weight @ problem.target / weight.sum(1, keepdim=True))[:, None]
    if problem.task == "classes":
        return (problem.split.train.float() @ problem.target + 0.5).log()[:, None]
    return problem.prior_logit(problem.split.train).view(-1, 1, 1)


def _rotation(x: Tensor, problem: Problem, rng: Rng) -> Tensor:
    """The leading components of pixels, or of many columns that are redundant. Otherwise empty."""
    first = problem.sides[0] if problem.sides else problem.x
    numbers = x[:, : first.numeric.shape[1]]
    if first.image_shape or numbers.shape[1] > _WIDE:
        rotation, shares = principal_components(numbers, _COMPONENTS, rng)
        few = min(_COMPONENTS, len(x) // 8)
        if len(shares) and (first.image_shape or shares[:few].sum() > _REDUNDANT):
            # The strongest has a variance of 1, and the others keep their proportions.
            return rotation / (numbers[:8192] @ rotation[:, 0]).std().clamp(min=1e-6)
    return x.new_zeros((0, 0))


def _fails(copies: Separate, x: Tensor) -> bool:
    try:
        copy.deepcopy(copies).to(x.device, x.dtype).eval()(x[:2].expand(len(copies.copies), -1, -1))
    except (InputError, ValueError, IndexError, AssertionError):
        return True
    return False


def _places(x: Features, y: Features) -> tuple[list[Tensor], list[tuple[int, ...]]]:
    """Where X's and Y's columns lie in a joined dense row, numbers first, and their shapes."""
    numbers = [side.numeric.shape[1] for side in (x, y)]
    widths = [len(side.dense_names()) for side in (x, y)]
    sizes = [*numbers, widths[0] - numbers[0], widths[1] - numbers[1]]
    parts = torch.arange(sum(sizes), device="cpu").split(sizes)
    shapes = [side.image_shape or (width,) for side, width in zip((x, y), widths, strict=True)]
    return [torch.cat(parts[k::2]) for k in (0, 1)], shapes


def hold_out(problem: Problem) -> tuple[Tensor, Tensor]:
    """Part each member's rows into those that it learns from and those that stop it."""
    mask = problem.split.train
    if problem.clusters is not None:
        turn = problem.clusters.expand_as(mask)
    elif problem.task in ("regression", "classes"):
        turn = mask.cumsum(1)
    else:
        turn = position_in_group(problem.target[:, 0] > 0, mask)
    stagger = torch.arange(len(mask), device=mask.device)[:, None]
    held_out = mask & ((turn + stagger) % HELD_OUT_EVERY == 1)
    held_out &= held_out.cumsum(1) <= _MOST_HELD_OUT
    train = mask & ~held_out
    return train, torch.where(held_out.any(1, keepdim=True), held_out, train)
