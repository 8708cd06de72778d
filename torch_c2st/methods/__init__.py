"""The tests, as objects to configure and pass as `method=`."""

from torch_c2st.methods.classifier import Classifier
from torch_c2st.methods.conformal import CP, DCP
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.methods.gcm import GCM
from torch_c2st.methods.independence import IndependenceTest
from torch_c2st.methods.mmd import MMD
from torch_c2st.methods.pcm import PCM
from torch_c2st.methods.rcit import RCIT
from torch_c2st.methods.smoothing import CGED, CMMD
from torch_c2st.methods.weighted import WeightedMean, WeightedRank
from torch_c2st.methods.wgsc import WGSC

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
