"""LightningModules to train under your own Trainer, and their data. See docs/networks.md."""

from torch_c2st.modules.classifier import WeightedClassifier
from torch_c2st.modules.data import TwoSampleData
from torch_c2st.modules.models import ClassPredictor, DensityRatio, Regressor

__all__ = ["ClassPredictor", "DensityRatio", "Regressor", "TwoSampleData", "WeightedClassifier"]
