"""LightningModules to train under your own Trainer, and their data. See docs/networks.md."""

from torch_c2st.modules.data import TwoSampleData
from torch_c2st.modules.models import DensityRatio, Regressor, WeightedClassifier

__all__ = ["DensityRatio", "Regressor", "TwoSampleData", "WeightedClassifier"]
