"""How a module is joined to its backbone. It is found once, by trying the backbone on a few rows.

Its width cannot tell a backbone's logits from its features, and their values cannot either. So
known values are planted as the output of its last linear layer, to see whether they come out
unchanged, as probabilities, or as anything else.
"""

import copy
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.rows import row_count, take_rows
from torch_c2st.errors import require
from torch_c2st.learners.neural.joint import reads_images, run_backbone, takes_two
from torch_c2st.runtime import global_rng_restored

Returns = Literal["outputs", "probabilities", "features"]
_LINEAR = (nn.Linear, nn.Bilinear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# The planted values reach this far from 0, which is past the bend of any activation.
_PLANTED = 8.0


@dataclass(frozen=True)
class Wiring:
    """Until a Trainer shows it data it has what the constructor was told, and is not `settled`.

    Attributes:
        outputs: How many values a row the module needs.
        classes: How many Y has, if it is classes, and `names` are theirs if the data have any.
        values: The numbers that stand for those classes, unless they are their places from 0.
        one_hot, indexed, side_by_side: How a classifier's backbone gets Y.
        pool: Whether the states of a row's tokens are averaged.
        returns, width: What the backbone returns, and how many a row. Features get a linear head.
    """

    outputs: int = 1
    classes: int | None = None
    names: list[str] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    one_hot: bool = False
    indexed: bool = False
    side_by_side: bool = False
    pool: bool = True
    returns: Returns = "outputs"
    width: int = 0
    settled: bool = False


def linear_head(wiring: Wiring, widths: Collection[int]) -> nn.Linear:
    """Features of one of the task's `widths` could be its outputs, so they start out as those."""
    if wiring.width not in widths:
        return nn.Linear(wiring.width, wiring.outputs)
    head = nn.Linear(wiring.width, wiring.width)
    nn.init.eye_(head.weight)
    nn.init.zeros_(head.bias)
    return head


def as_logits(probabilities: Tensor) -> Tensor:
    if probabilities.shape[1] == 1:
        return probabilities.logit(1e-6)
    return probabilities.clamp(min=1e-12).log()


def try_backbone(
    backbone: nn.Module, arguments: list[Any], widths: Collection[int], *, of_logits: bool
) -> tuple[Returns, int]:
    """What it returns for a batch's `arguments`, and how many a row. It is left as it was."""
    last = row_count(arguments[0]) - 1
    with _on_trial(backbone) as tried:

        def run(rows: tuple[int, ...] = (0, 0, 0)) -> Tensor:
            with global_rng_restored(0):
                return run_backbone(tried, *(take_rows(a, np.array(rows)) for a in arguments))

        run()  # Gives lazy layers their sizes.
        output, among_others = run(), run((last, 0, last))
        require(
            bool(among_others.isfinite().all()),
            "The backbone returns NaN or infinity before any training. Check its weights, and the "
            "scale of its input.",
        )
        require(
            bool((output - among_others)[1].abs().max() <= 0.01 * output.abs().max() + 1e-4),
            "The backbone's output for one row depends on the other rows of its batch. It must "
            "take the first axis for the rows, as with batch_first=True.",
        )
        could_be_outputs = output.shape[1] in widths and output.requires_grad
        returns = _ending(tried, run, output, of_logits) if could_be_outputs else "features"
    return returns, output.shape[1]


def cure_for(backbone: nn.Module, x: Any) -> str:
    """What most likely mends a backbone that fails on these rows."""
    if reads_images(backbone) and isinstance(x, Tensor) and (x.ndim < 4 or x.shape[1] > x.shape[3]):
        return "Images must be (rows, channels, height, width), as x[:, None] makes grey ones."
    if takes_two(backbone):
        return "Check that forward takes such rows. If Y holds class numbers, pass classes=."
    return "Check the backbone's input width. A lazy first layer, such as nn.LazyLinear, fits any."


@contextmanager
def _on_trial(backbone: nn.Module) -> Iterator[nn.Module]:
    """A lazy one is copied, since its first input would fix its width."""
    lazy = any(map(is_lazy, [*backbone.parameters(), *backbone.buffers()]))
    tried = copy.deepcopy(backbone) if lazy else backbone
    with evaluating(tried), torch.enable_grad(), torch.compiler.set_stance("force_eager"):
        yield tried


def _ending(
    backbone: nn.Module, run: Callable[[], Tensor], output: Tensor, of_logits: bool
) -> Returns:
    planted = torch.linspace(-_PLANTED, _PLANTED, output.numel()).to(output).view(output.shape)

    def plant(_: nn.Module, __: Any, values: Tensor) -> Tensor:
        fits = values.numel() == planted.numel()
        return planted.reshape(values.shape).to(values, copy=True) if fits else values

    with ExitStack() as hooks:
        for layer in backbone.modules():
            if isinstance(layer, _LINEAR):
                hooks.enter_context(layer.register_forward_hook(plant))
        found = run()
    endings: list[tuple[Tensor, Returns]] = [(planted, "outputs")]
    if of_logits and output.shape[1] == 1:
        endings += [(planted.sigmoid(), "probabilities")]
    elif of_logits:
        endings += [(planted.log_softmax(1), "outputs"), (planted.softmax(1), "probabilities")]
    matching = (name for values, name in endings if torch.allclose(found, values, atol=1e-4))
    return next(matching, "features")
