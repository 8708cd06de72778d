"""The public calls: check, run, return."""

from torch_c2st.api.adapting import adapt, load_remedy
from torch_c2st.api.diagnosing import diagnose_shift
from torch_c2st.api.modelling import model_test
from torch_c2st.api.testing import conditional_test, find_changes, k_sample_test, marginal_test
from torch_c2st.api.weighting import (
    estimate_loss,
    estimate_shares,
    fit_ratio,
    importance_weights,
    load_ratio,
)

__all__ = [
    "adapt",
    "conditional_test",
    "diagnose_shift",
    "estimate_loss",
    "estimate_shares",
    "find_changes",
    "fit_ratio",
    "importance_weights",
    "k_sample_test",
    "load_ratio",
    "load_remedy",
    "marginal_test",
    "model_test",
]
