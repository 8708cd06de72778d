"""The tests, as objects to configure and pass as `method=`."""

from torch_c2st.methods.classifier import Classifier
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.methods.independence import GCM, PCM, RCIT, WGSC, IndependenceTest
from torch_c2st.methods.mmd import MMD
from torch_c2st.methods.ratio import CP, DCP, WeightedMean, WeightedRank
from torch_c2st.methods.smoothing import CGED, CMMD

__all__ = [
    "CGED",
    "CMMD",
    "CP",
    "DCP",
    "GCM",
    "MMD",
    "PCM",
    "RCIT",
    "WGSC",
    "Classifier",
    "DoublyRobust",
    "IndependenceTest",
    "WeightedMean",
    "WeightedRank",
]
