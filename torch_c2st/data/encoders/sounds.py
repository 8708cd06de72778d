"""Sounds, in the forms that datasets hold them, as mono waveforms at one rate."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from torch_c2st.data.tables.forms import as_numpy
from torch_c2st.errors import blamed_on, listing, require
from torch_c2st.runtime import warnings_ignored

_MOST_CHANNELS = 8


def waveform(sound: Any, rate: int, argument: str) -> np.ndarray:
    """A bare array has no rate of its own, and is taken to have `rate` samples a second."""
    own, from_file = rate, False
    if hasattr(sound, "get_all_samples"):
        samples = sound.get_all_samples()
        sound, own = samples.data, samples.sample_rate
    elif isinstance(sound, Mapping) and "array" in sound:
        require(
            "sampling_rate" in sound or not any("rate" in key or key == "sr" for key in sound),
            f"{argument} was given a sound with the keys {listing(sound)}. Name its rate "
            "'sampling_rate'.",
        )
        sound, own = sound["array"], int(sound.get("sampling_rate", rate))
    elif isinstance(sound, Mapping | str | Path):
        own, sound = _read_wav(sound, argument)
        from_file = True
    values = as_numpy(sound) if isinstance(sound, Tensor) else np.asarray(sound)
    require(
        values.dtype.kind in "iuf"
        and values.size > 0
        and (values.ndim == 1 or (values.ndim == 2 and min(values.shape) <= _MOST_CHANNELS)),
        f"{argument} reads sounds, but was given something else. Pass waveforms, WAV files, or "
        "dicts with an 'array' and a 'sampling_rate'.",
    )
    require(
        from_file or _shows_its_scale(values),
        f"{argument} was given a sound as {values.dtype}, whose full scale cannot be told. "
        "Pass it as int16 if it has 16 bits, or as floats from -1 to 1.",
    )
    if values.dtype.kind != "f":
        limits = np.iinfo(values.dtype)
        half = 2.0 ** (limits.bits - 1)
        values = (values - (limits.min + half)) / half
    values = values if values.ndim == 1 else _mono(values)
    values = values if own == rate else scipy.signal.resample_poly(values, rate, own)
    return values.astype(np.float32)


def _shows_its_scale(samples: np.ndarray) -> bool:
    """A wide type often holds narrower samples, as Python's own numbers and 24 bits in 32 do."""
    if not samples.any():
        return samples.dtype.kind != "u"
    low, high = float(samples.min()), float(samples.max())
    if samples.dtype.kind == "f":
        return max(-low, high) <= 1 or bool((samples % 1 != 0).any())
    bits = 8 * samples.itemsize
    if samples.dtype.kind == "u":
        # Silence is the middle of the type.
        return bits == 8 or high >= 2 ** (bits - 2)
    return bits <= 16 or (bits == 32 and max(-low, high) > 2**23)


def _mono(samples: np.ndarray) -> np.ndarray:
    """The channels' mean, or the loudest one where they would cancel, as in opposite phase."""
    channels = (samples if len(samples) <= samples.shape[1] else samples.T).astype(float)
    mean, powers = channels.mean(0), channels.var(1)
    # Unrelated channels would leave twice this.
    cancel = mean.var() < powers.mean() / (2 * len(channels))
    return channels[powers.argmax()] if cancel else mean


def _read_wav(sound: Any, argument: str) -> tuple[int, np.ndarray]:
    if isinstance(sound, Mapping):
        sound = io.BytesIO(sound["bytes"]) if sound.get("bytes") else sound.get("path")
    cure = "For other formats than WAV, install torchcodec, or pass the decoded waveforms."
    with blamed_on(f"{argument} could not read a sound", cure), warnings_ignored("Chunk"):
        return scipy.io.wavfile.read(sound)
