"""Whatever is fitted. Any learner fits any method; see docs/methods.md."""

from torch_c2st.learners.adapters import Estimator, boosted_trees, random_forest
from torch_c2st.learners.logistic import KLR, LLR
from torch_c2st.learners.network import Network
from torch_c2st.learners.splines import Splines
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
