"""The default backbone, and ways for any backbone to see X and Y together."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parameter import UninitializedBuffer

from torch_c2st import formats
from torch_c2st.data.encoders.encoder import forward_parameters
from torch_c2st.errors import InputError, require

_HEAD_WIDTH, _BOUND = 32, 10.0
# The bulk leaves out this share at each end. So many of its spans further is 6 sd of a normal law.
_TAIL, _REACH = 0.1, 2.0


def flat(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)


def tamed(values: Tensor) -> Tensor:
    """Pull in each column's wild values, such as -9999, which would flatten all the others."""
    ordered, tail = values.sort(0).values, int(_TAIL * len(values))
    low, high = ordered[tail], ordered[-1 - tail]
    reach = torch.where(high > low, _REACH * (high - low), torch.inf)
    return values.clamp(low - reach, high + reach)


class Scaling(LazyModuleMixin, nn.Module):
    """Standardises columns, with the mean and variance of the batches seen while `observing`.

    So a row's output never depends on its batch. It is no batch normalisation, whose statistics
    weight averaging would reset. `origin` is taken off before float64 rows are narrowed.
    """

    observing = False
    running_mean: Tensor
    running_var: Tensor
    origin: Tensor
    num_batches_tracked: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("running_mean", "running_var", "origin"):
            self.register_buffer(name, UninitializedBuffer())
        self.register_buffer("num_batches_tracked", torch.zeros((), dtype=torch.long))

    def initialize_parameters(self, x: Tensor) -> None:
        for buffer, start in ((self.running_mean, 0), (self.running_var, 1), (self.origin, 0)):
            if isinstance(buffer, UninitializedBuffer):
                buffer.materialize(x.shape[1:])
                buffer.fill_(start)

    def forward(self, x: Tensor) -> Tensor:
        if self.observing and len(x) > 1:
            self._observe(x.detach())
        centred = (x - self.origin).to(self.origin.dtype) - self.running_mean
        return (centred * (self.running_var + 1e-12).rsqrt()).clamp(-_BOUND, _BOUND)

    def _observe(self, x: Tensor) -> None:
        x = tamed(x)
        self.origin.copy_(self.origin.where(self.num_batches_tracked > 0, x.mean(0)))
        self.num_batches_tracked += 1
        x, share = (x - self.origin).to(self.origin.dtype), 1 / self.num_batches_tracked
        self.running_mean += share * (x.mean(0) - self.running_mean)
        self.running_var += share * (x.var(0) - self.running_var)


class ReluNetwork(nn.Module):
    """ReLU layers on flat, standardised rows. It takes its width from the first batch."""

    def __init__(self, hidden: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        self.scaling = Scaling()
        self.register_load_state_dict_pre_hook(formats.add_origin)
        layers = [layer for width in hidden for layer in (nn.LazyLinear(width), nn.ReLU())]
        self.layers = nn.Sequential(*layers, last := nn.Linear(hidden[-1], outputs))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(self.scaling(flat(x)))


def run_backbone(module: nn.Module, x: Tensor | Mapping[str, Tensor]) -> Tensor:
    """Tokens go in by keyword if `forward` names them, and otherwise as their ids alone."""
    if isinstance(x, Mapping):
        known = forward_parameters(module)
        keywords = {key: value for key, value in x.items() if key in known}
        output = module(**keywords) if "input_ids" in keywords else module(x["input_ids"])
    else:
        output = module(x)
    return getattr(output, "logits", output)


def takes_two(module: nn.Module) -> bool:
    parameters = forward_parameters(module).values()
    needed = [
        p.name for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    return len(needed) == 2 and needed[1] != "attention_mask"


def reads_tokens(module: nn.Module) -> bool:
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())


def reads_images(module: nn.Module) -> bool:
    return not takes_two(module) and any(isinstance(part, nn.Conv2d) for part in module.modules())


class Joint(nn.Module):
    """One logit from X and Y.

    A backbone with `forward(x, y)` gets both. Any other gets them side by side, unless it is
    not `side_by_side`: then it gets the image or the tokens, and a small head joins
    its outputs to the rest. Of more outputs than a logit, a backbone that got both gives their sum.
    """

    def __init__(self, backbone: nn.Module, *, side_by_side: bool) -> None:
        super().__init__()
        self.backbone, self.both, self.side_by_side = backbone, takes_two(backbone), side_by_side
        if not (self.both or side_by_side):
            self.head = nn.Sequential(
                nn.LazyLinear(_HEAD_WIDTH), nn.ReLU(), nn.Linear(_HEAD_WIDTH, 1)
            )

    def reads_alone(self, x: Any, y: Tensor) -> bool:
        """Whether the backbone gets X, and nothing of Y."""
        return not (self.both or self.side_by_side) and (isinstance(x, Mapping) or x.ndim >= y.ndim)

    def see(self, x: Any) -> tuple[Tensor, Tensor]:
        """The backbone's outputs, and its features: what its last linear layer got, if any."""
        inputs: list[Tensor] = []
        layers = [part for part in self.backbone.modules() if isinstance(part, nn.Linear)]
        with ExitStack() as hooks:
            for last in layers[-1:]:
                hooks.enter_context(last.register_forward_pre_hook(lambda _, a: inputs.extend(a)))
            seen = flat(run_backbone(self.backbone, x))
        by_row = inputs and inputs[-1].ndim == 2 and len(inputs[-1]) == len(seen)
        return seen, inputs[-1] if by_row else seen

    def forward(self, x: Any, y: Tensor, seen: Tensor | None = None) -> Tensor:
        """`seen` is the backbone's output, if `see` has already worked it out."""
        if self.both:
            return _as_logit(self.backbone(x["input_ids"] if isinstance(x, Mapping) else x, y))
        if self.side_by_side:
            return _as_logit(self.backbone(torch.cat([flat(x), flat(y)], 1)))
        image, rest = (x, flat(y)) if self.reads_alone(x, y) else (y, flat(x))
        seen = flat(run_backbone(self.backbone, image)) if seen is None else seen
        rest = rest.to(seen.dtype)
        # Products let the head ask whether the label fits the image.
        products = flat(seen[:, :_HEAD_WIDTH, None] * rest[:, None, :_HEAD_WIDTH])
        return self.head(torch.cat([seen, rest, products], 1))


def _as_logit(output: Tensor) -> Tensor:
    output = flat(output)
    return output if output.shape[1] <= 2 else output.sum(1, True) / output.shape[1] ** 0.5


def logistic_loss(logit: Tensor, group: Tensor) -> Tensor:
    return softplus(logit) - group * logit


def as_indicators(labels: Tensor, classes: int) -> Tensor:
    """One-hot rows from class numbers. Rows that already have a column for each class stay."""
    labels = flat(labels)
    if labels.shape[1] == classes:
        return labels
    wanted = f"Y must hold class numbers from 0 to {classes - 1}, or a column for each class"
    require(labels.shape[1] == 1, f"{wanted}, and it has {labels.shape[1]} columns.")
    hot = labels == torch.arange(classes, device=labels.device)
    if not (known := hot.any(1)).all():
        raise InputError(
            f"{wanted}, and it holds {float(labels[~known][0]):g}. Drop rows that have no label, "
            "or raise classes=."
        )
    return hot.float()


def one_output(output: Tensor) -> Tensor:
    """Log-odds (n,) from one output a row, or from two logits."""
    output = flat(output)
    require(
        output.shape[1] in (1, 2),
        f"The backbone returns {output.shape[1]} values a row, and must return 1.",
    )
    return output[:, 0] if output.shape[1] == 1 else output[:, 1] - output[:, 0]
