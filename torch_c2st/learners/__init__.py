"""Whatever is fitted. Any learner fits any method; see docs/methods.md."""

from torch_c2st.learners.adapters import Estimator
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.linear import KLR, LLR
from torch_c2st.learners.neural.network import Network
from torch_c2st.learners.trees import boosted_trees, random_forest
from torch_c2st.learners.ulsif import ULSIF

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
