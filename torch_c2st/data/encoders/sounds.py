"""Sounds, in the forms that datasets hold them, as mono waveforms at one rate."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from torch_c2st.errors import blamed_on, require
from torch_c2st.runtime import warnings_ignored

_MOST_CHANNELS = 8


def waveform(sound: Any, rate: int, argument: str) -> np.ndarray:
    """A bare array has no rate of its own, and is taken to have `rate` samples a second."""
    own, from_file = rate, False
    if hasattr(sound, "get_all_samples"):
        samples = sound.get_all_samples()
        sound, own = samples.data, samples.sample_rate
    elif isinstance(sound, Mapping) and "array" in sound:
        sound, own = sound["array"], int(sound.get("sampling_rate", rate))
    elif isinstance(sound, Mapping | str | Path):
        own, sound = _read_wav(sound, argument)
        from_file = True
    values = np.asarray(sound.cpu() if isinstance(sound, Tensor) else sound)
    require(
        values.dtype.kind in "iuf"
        and values.size > 0
        and (values.ndim == 1 or (values.ndim == 2 and min(values.shape) <= _MOST_CHANNELS)),
        f"{argument} reads sounds, but was given something else. Pass waveforms, WAV files, or "
        "dicts with an 'array' and a 'sampling_rate'.",
    )
    if values.dtype.kind != "f":
        limits = np.iinfo(values.dtype)
        # Python's and NumPy's default integers say nothing of the depth that was recorded.
        peak = np.abs(values.astype(float)).max()
        require(
            from_file or limits.bits <= 16 or peak == 0 or peak > limits.max / 2**16 + 1,
            f"{argument} was given a sound as {values.dtype}, whose full scale cannot be told. "
            "Pass it as int16 if it has 16 bits, or as floats from -1 to 1.",
        )
        values = 2 * (values - float(limits.min)) / (limits.max - float(limits.min)) - 1
    values = values if values.ndim == 1 else values.mean(int(np.argmin(values.shape)))
    values = values if own == rate else scipy.signal.resample_poly(values, rate, own)
    return values.astype(np.float32)


def _read_wav(sound: Any, argument: str) -> tuple[int, np.ndarray]:
    if isinstance(sound, Mapping):
        sound = io.BytesIO(sound["bytes"]) if sound.get("bytes") else sound.get("path")
    cure = "For other formats than WAV, install torchcodec, or pass the decoded waveforms."
    with blamed_on(f"{argument} could not read a sound", cure), warnings_ignored("Chunk"):
        return scipy.io.wavfile.read(sound)
