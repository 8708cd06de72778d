"""Numerical ground rules: precision, private randomness and the size of a unit of work."""

import math
import random
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

CHUNK_ROWS = 8192
# A float32 sum of so many rows keeps six digits. It is no power of 2, whose strides would collide
# in a CPU's cache.
RUN_ROWS = 4080
# A search reads only so many rows. They are in random order, so the first are a fair sample.
SEARCHED_ROWS = 32_768
# A matrix of so many values, half a GiB, is the largest that is kept whole.
ROOM = 2**27
# A CPU's cache holds a few matrices of so many values, and reads so many in a line.
_CACHED_VALUES, _LEAST_STRIP = 2**17, 16
# At these lengths, a vectorised sort is two or three times as fast as a shuffle.
_SORTED_SHUFFLES = range(32, 1025)
# From so many bytes on, the allocator asks the system for new pages each time.
_UNPOOLED_BYTES = 2**25
# All threads share the global generators and warning filters, so they take turns to change them.
_GLOBAL_STATE = threading.RLock()


class Rng:
    """A private random stream. It draws on the CPU, so a seed means the same on any device."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.origin, self.device = seed, torch.device(device)
        self._numpy = np.random.default_rng([seed % 2**64, 0xC25])
        self._torch = torch.Generator("cpu").manual_seed(self.seed())

    def seed(self) -> int:
        return int(self._numpy.integers(2**31))

    def branch(self) -> "Rng":
        """A stream of its own, so that what one stage draws does not move another's answer."""
        return Rng(self.seed(), self.device)

    def binomial(self, trials: int, probability: float) -> int:
        return int(self._numpy.binomial(trials, probability))

    def normal(self, *shape: int) -> Tensor:
        draws = torch.randn(shape, generator=self._torch, device="cpu", dtype=torch.float32)
        return draws.to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        draws = torch.rand(shape, generator=self._torch, device="cpu", dtype=torch.float32)
        return draws.to(self.device)

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self._torch, device="cpu").to(self.device)

    def shuffles(self, values: Tensor, count: int) -> Tensor:
        """Return `count` independent permutations of each line of whole numbers, one to a row."""
        lines = np.atleast_2d(values.cpu().numpy())
        size = lines.shape[1]
        if size in _SORTED_SHUFFLES:
            orders = self._orders(count * len(lines), size).reshape(count, *lines.shape)
            orders += np.arange(0, lines.size, size, dtype=orders.dtype)[:, None]
            shuffled = lines.take(orders).reshape(-1, size)
        else:
            shuffled = np.tile(lines, (count, 1))
            self._numpy.permuted(shuffled, axis=1, out=shuffled)
        return torch.from_numpy(shuffled).to(self.device)

    def _orders(self, count: int, size: int) -> np.ndarray:
        """Sort random keys whose low bits hold their places. Rows with a tie are shuffled anew."""
        low = np.uint32(2 ** (size - 1).bit_length() - 1)
        keys = self._numpy.bit_generator.random_raw(count * size // 2 + 1).view(np.uint32)
        keys = keys[: count * size].reshape(count, size) & ~low | np.arange(size, dtype=np.uint32)
        keys.sort()
        tied = ((keys[:, 1:] ^ keys[:, :-1]) <= low).any(1)
        keys &= low
        keys[tied] = self._numpy.permuted(keys[tied], axis=1)
        return keys


@contextmanager
def global_rng_restored(seed: int | None = None) -> Iterator[None]:
    """Run code that may draw from the global generators, then put them back."""
    with _GLOBAL_STATE, ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        has_mps = torch.backends.mps.is_available()
        if has_mps:
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
        stack.enter_context(torch.random.fork_rng(devices=gpus, device_type="cuda"))
        if seed is not None:
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            for gpu in gpus:
                torch.cuda.default_generators[gpu].manual_seed(seed)
            if has_mps:
                torch.mps.manual_seed(seed)
        yield


def _is_reduced(backend: Any) -> bool:
    return backend.fp32_precision not in ("ieee", "none")


class _Shared:
    """A process-wide setting that calls in several threads may need at once.

    The first to come makes it, and the last to leave undoes it, by what `setting` put on its stack.
    """

    def __init__(self, setting: Callable[[ExitStack], None]) -> None:
        self._setting, self._users, self._lock = setting, 0, threading.Lock()
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._setting(self._undo)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextmanager
def warnings_ignored(message: str = "") -> Iterator[None]:
    """`catch_warnings` puts back the filters that it found, so threads must take turns with it."""
    with _GLOBAL_STATE, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast and TF32 or bfloat16 products, which corrupt distances and sums."""
    with _EXACT_PRODUCTS, ExitStack() as stack:
        for device_type in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def _exact_products(undo: ExitStack) -> None:
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    # Torch refuses to read a mix of its old and new switches, so use the one the caller did.
    # Release 2.9.0 warns on any use of the old one, so it is not read without cause.
    if any(map(_is_reduced, backends)):
        with suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                undo.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
    for backend in filter(_is_reduced, backends):
        undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        backend.fp32_precision = "ieee"
    # cuDNN uses TF32 unless told not to. Its old and new switches are kept in agreement.
    cudnn: Any = torch.backends.cudnn
    for operation in (cudnn.conv, cudnn.rnn):
        undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
    with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
        if cudnn.allow_tf32:
            cudnn.allow_tf32 = False
            undo.callback(setattr, cudnn, "allow_tf32", True)
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"


def _float32_by_default(undo: ExitStack) -> None:
    undo.callback(torch.set_default_dtype, torch.get_default_dtype())
    torch.set_default_dtype(torch.float32)


_EXACT_PRODUCTS, _FLOAT32 = _Shared(_exact_products), _Shared(_float32_by_default)


@contextmanager
def analysis_mode() -> Iterator[None]:
    """The state that every test runs in, whatever the caller's grad mode or default dtype."""
    gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
    try:
        with _FLOAT32, torch.inference_mode(False), torch.no_grad(), full_precision():
            yield
    finally:
        # Lightning selects the GPU that it trains on, and leaves it selected.
        if torch.cuda.is_initialized() and torch.cuda.current_device() != gpu:
            torch.cuda.set_device(gpu)


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def widen(values: Tensor) -> Tensor:
    """Convert to float64 for a small solve; on a device without it, move to the CPU first."""
    return (values if has_float64(values.device) else values.cpu()).double()


def narrow(values: Tensor, like: Tensor) -> Tensor:
    """Undo `widen`."""
    return values.to(like.dtype).to(like.device)


class RunningSum:
    """A long sum that stays on its device: in float64, or by Kahan's method without it."""

    def __init__(self, like: Tensor) -> None:
        self._compensated = not has_float64(like.device)
        self.total = like.new_zeros((), dtype=torch.float32 if self._compensated else torch.float64)
        self._lost = torch.zeros_like(self.total)

    def add(self, term: Tensor) -> None:
        if not self._compensated:
            self.total = term.to(torch.float64, copy=True).add_(self.total)
            return
        term = term - self._lost
        total = self.total + term
        self._lost = (total - self.total) - term
        self.total = total


def cumulative(values: Tensor, dim: int) -> Tensor:
    """`cumsum`, which CUDA refuses for floats in deterministic mode; there, sum by doubling."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    total, reach = values.movedim(dim, 0), 1
    while reach < len(total):
        total, reach = torch.cat([total[:reach], total[reach:] + total[:-reach]]), 2 * reach
    return total.movedim(0, dim)


def fresh(like: Tensor, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_empty`. NumPy asks for huge pages, which Linux provides ten times as fast."""
    dtype = dtype or like.dtype
    size = math.prod(shape) * dtype.itemsize
    if size < _UNPOOLED_BYTES or not like.is_cpu or type(like) is not Tensor:
        return like.new_empty(shape, dtype=dtype)
    memory = torch.from_numpy(np.empty(size + 64, np.uint8))
    # Aligned as torch would, since a product's rounding can depend on it.
    return memory[-memory.data_ptr() % 64 :][:size].view(dtype).view(shape)


def chunks(count: int, size: int = CHUNK_ROWS) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def strips(values: Tensor, dim: int = 0) -> list[slice]:
    """Cut a matrix along `dim`, for work that passes over its values many times.

    A CPU takes as many as its cache holds, and so needs no fresh memory for what lies between.
    """
    count, across = values.shape[dim], max(1, values.shape[1 - dim])
    size = max(_LEAST_STRIP, _CACHED_VALUES // across) if values.is_cpu else max(1, count)
    return chunks(count, size) or [slice(0)]


def by_rows(function: Callable[..., Tensor], *values: Tensor) -> Tensor:
    """A function that treats each row on its own, applied to `strips` of the first matrix."""
    first, *others = strips(values[0])
    part = function(*(each[first] for each in values))
    if not others:
        return part
    whole = part.new_empty((len(values[0]), *part.shape[1:]))
    whole[first] = part
    for rows in others:
        whole[rows] = function(*(each[rows] for each in values))
    return whole


def tile_side(device: torch.device) -> int:
    """Rows in a square tile: cache-sized on a CPU, and as large as free memory allows on a GPU."""
    if device.type == "cuda" and torch.cuda.is_available():
        free = torch.cuda.mem_get_info(device)[0]
    elif device.type == "mps" and torch.backends.mps.is_available():
        free = torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    else:
        return 256
    # About eight float64 tiles are alive at once; leave three quarters of the memory alone.
    return int(min(8192, max(256, (max(free, 0) / 256) ** 0.5 // 256 * 256)))


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any input has it, and otherwise float32: half precision cannot hold the sums."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def known_to_hold(condition: Tensor) -> bool:
    """For ending a loop early. On an accelerator it says no, since to ask would stall it."""
    return condition.is_cpu and bool(condition)


def marked_places(marks: Tensor) -> list[int]:
    """Where a short vector is true, at the cost of one wait for its device."""
    return [place for place, marked in enumerate(marks.tolist() if len(marks) else ()) if marked]
