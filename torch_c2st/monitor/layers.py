"""A named layer of a model, as a function of the model's input."""

from collections.abc import Callable, Container
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.data.encoders.encoder import call_with, evaluating
from torch_c2st.errors import InputError, require, require_choice

# A larger buffer is a mask, a table or quantised weights, and no running statistic.
_LARGEST = 2**16


class _Reached(Exception):  # noqa: N818
    """Ends the forward pass once the layer has spoken."""


def changing_weights(model: nn.Module, kept: Container[str]) -> dict[str, Tensor]:
    """Copies of what training changes, except those `kept`. Frozen weights need no copy."""
    trained = ((name, each) for name, each in model.named_parameters() if each.requires_grad)
    running = ((name, each) for name, each in model.named_buffers() if each.numel() <= _LARGEST)
    return {
        name: tensor.detach().to("cpu", copy=True)
        for name, tensor in chain(trained, running)
        if name not in kept
    }


def require_unsharded(model: nn.Module, sharded: bool = False) -> None:
    """One rank runs the model alone, and would wait for ever for the others' shards.

    Every rank must call this. `sharded` says that the trainer is known to shard.
    """
    marks = ("ds_id", "device_mesh", "_fsdp_flattened")
    sharded |= any(hasattr(each, mark) for each in model.parameters() for mark in marks)
    sharded |= any("FullySharded" in type(each).__name__ for each in model.modules())
    require(
        not sharded,
        "The callback cannot run a layer of a model whose weights are sharded, as under FSDP or "
        "DeepSpeed's stage 3. Pass encoder= a separate model, such as a Hugging Face name.",
    )


def layer_function(
    model: nn.Module, name: str, weights: dict[str, Tensor] | None
) -> Callable[[Any], Any]:
    """The layer's output in eval mode, under `weights` if given. Feature maps are averaged."""
    layers = dict(model.named_modules())
    require_choice("layer", name, filter(None, layers))
    like = next(model.parameters())
    live = dict(chain(model.named_parameters(), model.named_buffers()))
    moved = {key: value.to(live.get(key, value)) for key, value in (weights or {}).items()}

    maker = _last_with_weights(layers, name)

    def stop(module: nn.Module, inputs: Any, output: Any) -> None:
        raise _Reached(output)

    def run(x: Any) -> Any:
        if isinstance(x, Tensor):
            x = x.to(like.device, like.dtype if x.is_floating_point() else x.dtype)
        try:
            with evaluating(model), layers[name].register_forward_hook(stop):
                call_with(model, moved, x)
        except _Reached as reached:
            output = reached.args[0]
            is_map = isinstance(output, Tensor) and output.ndim == 4
            return _channel_means(output, maker) if is_map else output
        except NotImplementedError as error:
            raise InputError(
                "layer= needs the model to have a forward(x). Add one, or pass encoder=."
            ) from error
        raise InputError(f"The model's forward(x) never calls layer {name!r}. Name another.")

    return run


def _last_with_weights(layers: dict[str, nn.Module], name: str) -> nn.Module | None:
    """In the order of their definition, up to the end of the named layer."""
    modules = list(layers.values())
    end = max(map(modules.index, layers[name].modules()))
    weighted = (each for each in modules[end::-1] if getattr(each, "weight", None) is not None)
    return next(weighted, None)


def _channel_means(maps: Tensor, maker: Any) -> Tensor:
    """Of (n, C, H, W) or (n, H, W, C), whichever has the width of the module that made it.

    Where that does not tell them apart, the means along both axes are kept.
    """
    width = getattr(getattr(maker, "weight", None), "shape", ())[:1]
    first, last = (width == (maps.shape[axis],) for axis in (1, 3))
    if first and not (last and isinstance(maker, nn.Linear | nn.LayerNorm)):
        return maps.mean((2, 3))
    if last and not first:
        return maps.mean((1, 2))
    return torch.cat([maps.mean((2, 3)), maps.mean((1, 2))], 1)
