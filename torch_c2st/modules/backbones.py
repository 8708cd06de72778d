"""The default backbone, and what is made of any backbone's output."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parameter import UninitializedBuffer

from torch_c2st import formats
from torch_c2st.errors import require
from torch_c2st.learners.neural.joint import flat

_HIDDEN, _BOUND = (64, 64), 10.0
# The bulk leaves out this share at each end. So many of its spans further is 6 sd of a normal law.
_TAIL, _REACH = 0.1, 2.0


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

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.scaling = Scaling()
        self.register_load_state_dict_pre_hook(formats.add_origin)
        layers = [layer for width in _HIDDEN for layer in (nn.LazyLinear(width), nn.ReLU())]
        self.layers = nn.Sequential(*layers, last := nn.Linear(_HIDDEN[-1], outputs))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(self.scaling(flat(x)))


def precise(output: Tensor) -> Tensor:
    """Mixed precision gives half floats, which cannot hold a loss's sums."""
    return output if output.dtype == torch.float64 else output.float()


def logistic_loss(logit: Tensor, group: Tensor) -> Tensor:
    return softplus(logit) - group * logit


def one_output(output: Tensor) -> Tensor:
    """Log-odds (n,) from one output a row, or from two logits."""
    output = flat(output)
    require(
        output.shape[1] in (1, 2),
        f"The backbone returns {output.shape[1]} values a row, and needs a head. Fit the module "
        "with a Trainer first.",
    )
    return output[:, 0] if output.shape[1] == 1 else output[:, 1] - output[:, 0]
