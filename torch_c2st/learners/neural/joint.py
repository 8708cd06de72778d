"""How a user's backbone is called, and how any backbone sees X and Y together."""

from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.data.encoders.encoder import evaluating, forward_parameters
from torch_c2st.data.encoders.pretrained import mean_of_tokens
from torch_c2st.data.rows import row_count
from torch_c2st.errors import require

_HEAD_WIDTH = 32
_OUTPUT_KEYS = ("logits", "sentence_embedding", "pooler_output", "last_hidden_state")


def flat(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)


def is_frozen(module: nn.Module) -> bool:
    return not any(each.requires_grad for each in module.parameters())


def run_backbone(module: nn.Module, x: Any, *rest: Tensor, pool: bool = True) -> Tensor:
    """Its output, as (rows, values). With `pool`, a state for each token gives their mean.

    Tokens go in by keyword if `forward` names them, and otherwise as their ids alone. A frozen
    module runs in eval mode, so that batch normalisation does not change it either.
    """
    rows, tokens = row_count(x), x if isinstance(x, Mapping) else {}
    known = forward_parameters(module) if tokens and not rest else {}
    with evaluating(module) if module.training and is_frozen(module) else nullcontext():
        if "input_ids" in known:
            returned = module(**{key: part for key, part in tokens.items() if key in known})
        else:
            returned = module(tokens.get("input_ids", x), *rest)
    output = _tensor_in(returned)
    # `squeeze()` takes the rows' axis from a batch of one.
    require(
        rows == 1 or output.shape[:1] == (rows,),
        f"The backbone returned the shape {tuple(output.shape)} for {rows} rows. Its first axis "
        "must be the rows.",
    )
    if pool and tokens and output.ndim == 3 and output.shape[:2] == tokens["input_ids"].shape:
        output = mean_of_tokens(output, tokens.get("attention_mask")).to(output.dtype)
    return output.reshape(rows, -1)


def _tensor_in(returned: Any) -> Tensor:
    """The usual field of a dict or a Hugging Face output, or a tuple's first item."""
    output = returned
    if not isinstance(returned, Tensor):
        fields = returned if isinstance(returned, Mapping) else {}
        named = [fields.get(key, getattr(returned, key, None)) for key in _OUTPUT_KEYS]
        first = list(returned[:1]) if isinstance(returned, tuple | list) else []
        only = list(fields.values()) if len(fields) == 1 else []
        output = next((each for each in named + first + only if each is not None), returned)
    require(
        isinstance(output, Tensor) and output.is_floating_point(),
        f"The backbone returned {getattr(output, 'dtype', type(output).__name__)}. It must return "
        "a float tensor of logits or features, alone, first in a tuple, or under the key 'logits'.",
    )
    return output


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
    """A function of X and Y.

    A backbone with `forward(x, y)` gets both. Any other gets them side by side, unless it is
    not `side_by_side`: then it gets X alone, or Y if that is the image, and a small head joins
    its outputs to the rest and gives one logit.
    """

    def __init__(self, backbone: nn.Module, *, side_by_side: bool) -> None:
        super().__init__()
        self.backbone, self.both, self.side_by_side = backbone, takes_two(backbone), side_by_side
        self.has_head, self.pool = not (self.both or side_by_side), True
        if self.has_head:
            self.head = nn.Sequential(
                nn.LazyLinear(_HEAD_WIDTH), nn.ReLU(), nn.Linear(_HEAD_WIDTH, 1)
            )

    def reads_alone(self, x: Any, y: Tensor) -> bool:
        """Whether the backbone gets X, and nothing of Y."""
        return self.has_head and (isinstance(x, Mapping) or x.ndim >= y.ndim)

    def see(self, x: Any) -> tuple[Tensor, Tensor]:
        """The backbone's outputs, and its features: what its last linear layer got, if any."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.see)(x)
        inputs: list[Tensor] = []
        layers = [part for part in self.backbone.modules() if isinstance(part, nn.Linear)]
        # Compiled code does not notice that a hook has come or gone.
        with ExitStack() as hooks, torch.compiler.set_stance("force_eager"):
            for last in layers[-1:]:
                hooks.enter_context(last.register_forward_pre_hook(lambda _, a: inputs.extend(a)))
            seen = run_backbone(self.backbone, x, pool=self.pool)
        by_row = inputs and inputs[-1].ndim == 2 and len(inputs[-1]) == len(seen)
        return seen, inputs[-1] if by_row else seen

    def arguments(self, x: Any, y: Tensor) -> list[Any]:
        """What the backbone gets."""
        if self.both:
            return [x, y]
        if self.side_by_side:
            return [torch.cat([flat(x), flat(y)], 1)]
        return [x if self.reads_alone(x, y) else y]

    def forward(self, x: Any, y: Tensor, seen: Tensor | None = None) -> Tensor:
        """`seen` is the backbone's output, if `see` has already worked it out."""
        if seen is None:
            seen = run_backbone(self.backbone, *self.arguments(x, y), pool=self.pool)
        if not self.has_head:
            return seen
        rest = flat(y if self.reads_alone(x, y) else x).to(seen.dtype)
        # Products let the head ask whether the label fits the image.
        products = flat(seen[:, :_HEAD_WIDTH, None] * rest[:, None, :_HEAD_WIDTH])
        return self.head(torch.cat([seen, rest, products], 1))


def summed(output: Tensor) -> Tensor:
    """One or two logits as they are, and more values as their sum, at the scale of one."""
    return output if output.shape[1] <= 2 else output.sum(1, True) / output.shape[1] ** 0.5
