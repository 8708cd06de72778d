"""Device neutrality without a GPU, and on one when it is there."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_c2st as c2st
from tests.support import linear
from torch_c2st import functional, runtime
from torch_c2st.learners import KLR, ULSIF, Network
from torch_c2st.methods import METHODS, MMD

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
ALL_METHODS = [*METHODS, MMD(ratio=KLR()), MMD(ratio=ULSIF())]


def statistics(rows, device=None, draws=5):
    v, ratio = torch.ones(rows, 3, device=device).cumsum(0).sin(), torch.ones(rows, device=device)
    multipliers = torch.ones(draws, rows, device=device)
    return [
        functional.accuracy_statistic(v.select(1, 0) > 0, v.select(1, 1) > 0.5, ratio),
        functional.block_mmd(v, v * 2, ratio, block_size=4, bandwidth=1.0),
        *functional.quadratic_mmd(v, v * 2, ratio, bandwidth=1.0, multipliers=multipliers),
    ]


def tensors(device="cpu"):
    return [torch.from_numpy(part).to(device) for part in linear(rows=60, change=1)]


class Counter(TorchDispatchMode):
    """Counts the operations that make the host wait for a GPU, and notes the largest tensor."""

    WAITING = ("_local_scalar_dense", "nonzero", "unique", "equal", "masked_select", "bincount")

    def __init__(self):
        super().__init__()
        self.waits = self.largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        self.waits += any(name in function.name() for name in self.WAITING)
        self.largest = max(self.largest, output.numel() if isinstance(output, torch.Tensor) else 0)
        return output


@pytest.fixture
def counter(monkeypatch):
    counter = Counter()
    for name in ("tolist", "cpu", "numpy"):
        original = getattr(torch.Tensor, name)

        def counted(self, *args, original=original, **kwargs):
            counter.waits += 1
            return original(self, *args, **kwargs)

        monkeypatch.setattr(torch.Tensor, name, counted)
    return counter


def test_the_counter_sees_a_wait(counter):
    with counter:
        torch.ones(2).sum().item(), torch.ones(2).tolist()
    assert counter.waits == 2


def test_statistics_never_wait_or_form_a_full_matrix(counter):
    with counter:
        statistics(2000)
    assert counter.waits == 0
    assert counter.largest < 2000**2 / 10


@pytest.mark.parametrize("method", ["auto", "cmmd"])
def test_waits_do_not_grow_with_the_inner_loops(counter, monkeypatch, method):
    from torch_c2st.inference import residualise
    from torch_c2st.methods import CMMD, DoublyRobust

    # Only a CPU takes its cosines through NumPy.
    monkeypatch.setattr(
        "torch_c2st.learners.additive.terms.wave", lambda name, v: getattr(torch, name)(v)
    )
    counts = []
    for draws, size in ((199, 4096), (999, 8)):
        monkeypatch.setattr(
            residualise, "chunks", lambda count, _, size=size: runtime.chunks(count, size)
        )
        counter.waits = 0
        with counter:
            c2st.conditional_test(
                *tensors(), method=(DoublyRobust if method == "auto" else CMMD)(draws=draws)
            )
        counts.append(counter.waits)
    assert counts[0] == counts[1]


def test_statistics_stay_on_a_fake_gpu():
    with FakeTensorMode():
        assert {value.device.type for value in statistics(800, "cuda")} == {"cuda"}


@pytest.mark.parametrize(
    "method", ALL_METHODS, ids=lambda m: m if isinstance(m, str) else type(m.ratio).__name__
)
def test_no_tensor_is_made_on_the_default_device(method):
    data = tensors()
    expected = c2st.conditional_test(*data, method=method)
    with torch.device("meta"):
        assert c2st.conditional_test(*data, method=method) == expected


def test_the_other_calls_ignore_the_default_device():
    data, images = tensors(), torch.rand(2, 30, 1, 8, 8)
    with torch.device("meta"):
        assert c2st.diagnose_shift(*data).concept.reject
        assert c2st.importance_weights(*images, ratio=Network(backbone="conv")).is_cpu


def test_classes_and_pairs_ignore_the_default_device():
    x1, y1, x2, y2 = tensors()
    labels, chances = (y1 > 0).long(), x1.softmax(1)
    calls = [
        lambda: c2st.diagnose_shift(x1, labels, x2, (y2 > 2).long()),
        lambda: c2st.estimate_shares(x1, labels, x2),
        lambda: c2st.estimate_loss(x1, labels, x2 + 9, predictions=(chances, x2.softmax(1))),
        lambda: c2st.diagnose_shift(x1, y1, x1, y2, pairs=True),
        lambda: c2st.model_test(x1, labels, chances),
    ]
    expected = [call() for call in calls]
    with torch.device("meta"):
        assert [call() for call in calls] == expected


def test_reduced_precision_is_switched_off_and_back_on():
    expected, result = statistics(50), c2st.conditional_test(*tensors())
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert all(map(torch.equal, statistics(50), expected))
            assert c2st.conditional_test(*tensors()) == result
            assert torch.is_autocast_enabled("cpu")
        with runtime.full_precision():
            assert torch.get_float32_matmul_precision() == "highest"
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_sums_stay_accurate_without_float64(monkeypatch):
    expected = c2st.conditional_test(*tensors()).statistic
    monkeypatch.setattr(runtime, "has_float64", lambda device: False)
    total = runtime.RunningSum(torch.zeros(()))
    for term in torch.tensor([1e4] + [1e-4] * 5000):
        total.add(term)
    assert total.total.dtype == torch.float32
    assert float(total.total) == pytest.approx(10_000.5, abs=2e-3)
    assert c2st.conditional_test(*tensors()).statistic == pytest.approx(expected, rel=1e-3)


def test_tiles_follow_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    sides = []
    for free in (2**26, 2**31, 2**40):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free, free))
        sides.append(runtime.tile_side(torch.device("cuda")))
    assert sides == [512, 2816, 8192]


@needs_cuda
def test_statistics_agree_on_cuda():
    for gpu, cpu in zip(statistics(900, "cuda"), statistics(900)):
        torch.testing.assert_close(gpu, cpu.cuda(), rtol=1e-3, atol=1e-3)


def test_the_newer_calls_ignore_the_default_device():
    x1, y1, x2, y2 = tensors()
    x, y = torch.cat([x1, x2]), torch.cat([y1, y2 + 1])
    with torch.device("meta"):
        assert c2st.conditional_test(x1, y1, x2, y2, time=True).pvalue < 0.1
        assert c2st.find_changes(x, y).changes
        assert c2st.diagnose_shift(x1, y1 > 0, x2, y2 > 2, tolerance=0.1).materiality
        assert c2st.estimate_loss(x1, y1, x2).value
        assert c2st.fit_ratio(x1, x2)(x2).is_cpu
        assert c2st.monitor.ShiftDetector().fit(x, y).update(x, y + 9)["alarm"]


def test_nothing_is_used_that_deterministic_cuda_refuses():
    class Strict(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            name = function.name()
            assert "median.dim" not in name and not (
                "cumsum" in name and args[0].dtype == torch.float32
            )
            return function(*args, **(kwargs or {}))

    data = tensors()
    torch.use_deterministic_algorithms(True)
    try:
        with Strict():
            for method in ("auto", "cmmd", "weighted-rank"):
                assert c2st.conditional_test(*data, method=method).pvalue < 0.5
    finally:
        torch.use_deterministic_algorithms(False)


def test_convolutions_are_exact_inside_a_call_only():
    seen, before = [], torch.backends.cudnn.conv.fp32_precision

    def spy(x):
        seen.append(torch.backends.cudnn.conv.fp32_precision)
        return x

    c2st.marginal_test(*tensors()[::2], x_encoder=spy)
    assert set(seen) == {"ieee"} and torch.backends.cudnn.conv.fp32_precision == before != "ieee"


def test_the_current_gpu_is_put_back(monkeypatch):
    current = [1]
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current[-1])
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    with runtime.analysis_mode():
        current.append(0)
    assert current == [1, 0, 1]
