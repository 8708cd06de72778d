"""Calls that overlap in threads leave no trace, and lose no rows."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import torch

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.monitor import ShiftDetector
from torch_c2st.runtime import analysis_mode


def test_overlapping_calls_agree_and_put_settings_back():
    alone = [c2st.conditional_test(*linear(seed)).pvalue for seed in range(8)]
    filters, state = list(warnings.filters), torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda k: c2st.conditional_test(*linear(k)).pvalue, range(8)))
    assert together == alone and warnings.filters == filters
    assert torch.equal(torch.get_rng_state(), state)


def test_the_last_call_to_end_restores_the_default_dtype():
    torch.set_default_dtype(torch.float64)
    try:
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            first, second = analysis_mode(), analysis_mode()
            one.submit(first.__enter__).result()
            other.submit(second.__enter__).result()
            one.submit(first.__exit__, None, None, None).result()
            assert torch.get_default_dtype() == torch.float32
            other.submit(second.__exit__, None, None, None).result()
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_detector_keeps_every_threads_rows():
    x1, y1, x2, _ = linear(rows2=400)
    detector = ShiftDetector().fit(x1, y1)
    with ThreadPoolExecutor(4) as pool:
        batches = [range(start, start + 10) for start in range(0, 400, 10)]
        states = list(pool.map(lambda rows: detector.update(x2[rows], ids=list(rows)), batches))
    assert sorted(state["pending"] for state in states) == list(range(10, 401, 10))
