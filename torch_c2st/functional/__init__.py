"""The statistics as plain tensor functions: no fitting, no state, on their inputs' device."""

from torch_c2st.functional.kernels import median_bandwidth
from torch_c2st.functional.mmd import block_mmd, quadratic_mmd
from torch_c2st.functional.pvalues import monte_carlo_pvalue
from torch_c2st.functional.statistics import accuracy_statistic, subsample_size

__all__ = [
    "accuracy_statistic",
    "block_mmd",
    "median_bandwidth",
    "monte_carlo_pvalue",
    "quadratic_mmd",
    "subsample_size",
]
