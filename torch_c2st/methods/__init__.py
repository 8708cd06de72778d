"""The tests, as objects to configure and pass as `method=`."""

from torch_c2st.methods.doubly_robust.method import DoublyRobust
from torch_c2st.methods.independence.gcm import GCM
from torch_c2st.methods.independence.pcm import PCM
from torch_c2st.methods.independence.rcit import RCIT
from torch_c2st.methods.independence.subsampling import IndependenceTest
from torch_c2st.methods.independence.wgsc import WGSC
from torch_c2st.methods.kernel.smoothing import CGED, CMMD
from torch_c2st.methods.ratio.classifier import Classifier
from torch_c2st.methods.ratio.conformal import CP, DCP
from torch_c2st.methods.ratio.mmd import MMD
from torch_c2st.methods.ratio.weighted import WeightedMean, WeightedRank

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
