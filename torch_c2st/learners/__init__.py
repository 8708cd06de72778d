"""Whatever is fitted. Any learner fits any method; see docs/methods.md."""

from torch_c2st.learners.adapters import Estimator, boosted_trees, random_forest
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.kernel.klr import KLR
from torch_c2st.learners.kernel.ulsif import ULSIF
from torch_c2st.learners.linear import LLR
from torch_c2st.learners.neural.network import Network

__all__ = [
    "KLR",
    "LLR",
    "ULSIF",
    "Estimator",
    "Network",
    "Splines",
    "boosted_trees",
    "random_forest",
]
