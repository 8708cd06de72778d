"""Large matrix products, by the faster of the two libraries that torch has for a CPU.

`@` goes to MKL, which leaves AVX-512 unused on AMD's processors. oneDNN uses it on any, and is then
twice as fast. Both multiply and add in float32.
"""

import torch
from torch import Tensor

_HAS_ONEDNN = (
    torch.backends.mkldnn.is_available()
    and torch.backends.cpu.get_cpu_capability() == "AVX512"
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
)
# oneDNN compiles and keeps a kernel for each shape. It takes so many multiplications to repay that,
# or fewer in a sample of more than so many rows, whose products are many and alike.
_LEAST_WORK, _LEAST_WORK_OF_MANY, _MANY_ROWS = 2**26, 2**23, 2048
# A factor is worth copying if each of its values is then used so many times.
_WORTH_A_COPY = 32


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, for a matrix b. The result may be laid out with its rows last."""
    if a.ndim > 2:
        return product(a.flatten(0, -2), b).unflatten(0, a.shape[:-1])
    least = _LEAST_WORK_OF_MANY if max(*a.shape, b.shape[1]) > _MANY_ROWS else _LEAST_WORK
    if a.numel() * b.shape[1] < least or not (_suits(a, b.shape[1]) and _suits(b, len(a))):
        return a @ b
    # The left factor is read in place only row by row, and the right one in either order.
    if not a.is_contiguous() and (b.T.is_contiguous() or b.numel() < a.numel()):
        return _linear(b.T, a).T
    return _linear(a, b.T)


def _is_dense(values: Tensor) -> bool:
    return values.is_contiguous() or values.T.is_contiguous()


def _suits(values: Tensor, uses: int) -> bool:
    plain = type(values) is Tensor and values.is_cpu and not values.requires_grad
    usable = _HAS_ONEDNN and torch.backends.mkldnn.enabled and values.dtype == torch.float32
    return plain and bool(usable) and (uses >= _WORTH_A_COPY or _is_dense(values))


def _linear(a: Tensor, b: Tensor) -> Tensor:
    """a b'. Given a b with gaps between its rows, oneDNN would be a thousand times slower."""
    b = b if _is_dense(b) else b.clone()
    return torch.ops.mkldnn._linear_pointwise(a.contiguous(), b, None, "none", [], "")
