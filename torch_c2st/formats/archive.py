"""Store a fitted object without pickle: an npz file of its tensors, and a JSON header."""

import copy
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.errors import blamed_on, require
from torch_c2st.formats.files import FilePath, write_whole
from torch_c2st.formats.stored import Stored, restored
from torch_c2st.formats.versions import VERSIONS, require_readable, upgraded
from torch_c2st.runtime import analysis_mode

_HEADER, _ARRAY, _MODULE = "header", "$array", "$module"


def save(path: FilePath, kind: str, state: Mapping[str, Any]) -> None:
    """`state` may hold JSON values, arrays of them, tensors, `Stored` modules and dataclasses."""
    arrays: dict[str, Any] = {}

    def as_json(value: Any) -> Any:
        if isinstance(value, np.ndarray | frozenset):
            return list(value)
        if is_dataclass(value):
            return {each.name: getattr(value, each.name) for each in fields(value)}
        if isinstance(value, Stored):
            # Whatever it was last cast to, a module is kept as it was fitted.
            return {_MODULE: copy.deepcopy(value).float().state_dict()}
        name = str(len(arrays))
        arrays[name] = Tensor.numpy(value, force=True)
        return {_ARRAY: name}

    header = {"kind": kind, "format_version": VERSIONS[f"saved {kind}"], **state}
    arrays[_HEADER] = np.frombuffer(json.dumps(header, default=as_json).encode(), np.uint8)
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_whole(path, content.getvalue())


@contextmanager
def loading(path: FilePath, kind: str) -> Iterator[dict[str, Any]]:
    """Gives the state that `save` wrote, upgraded. Any failure to use it is blamed on the file.

    Tensors are on the CPU, and dataclasses come back as dicts, for `rebuilt`.
    """
    require(Path(path).is_file(), f"There is no file {path}.")
    with analysis_mode(), blamed_on(f"{path} is not a whole saved {kind}", "Save it again."):
        yield upgraded(f"saved {kind}", _read(path, kind))


def _read(path: FilePath, kind: str) -> dict[str, Any]:
    with zipfile.ZipFile(path) as packed:
        size = sum(member.file_size for member in packed.infolist())
    require(size <= 4 * limits.MAX_FILE_BYTES, f"{path} is too large to be a saved {kind}.")
    with np.load(path, allow_pickle=False) as arrays:
        text = arrays[_HEADER].tobytes()
        # A later release may lay its contents out in any way, so the version comes first.
        header = json.loads(text)
        require(header["kind"] == kind, f"{path} holds a {header['kind']!s:.40}, not a {kind}.")
        require_readable(f"saved {kind}", header["format_version"], str(path))

        def from_json(entry: dict[str, Any]) -> Any:
            if set(entry) == {_MODULE}:
                return restored(entry[_MODULE])
            return torch.from_numpy(arrays[entry[_ARRAY]]) if set(entry) == {_ARRAY} else entry

        return json.loads(text, object_hook=from_json)


def rebuilt(annotation: Any, state: Any) -> Any:
    """A dataclass from its saved fields. Its classes come from our annotations, never the file."""
    if state is None:
        return None
    if isinstance(annotation, UnionType):
        annotation = get_args(annotation)[0]
    kind = get_origin(annotation) or annotation
    if is_dataclass(annotation) and isinstance(annotation, type):
        hints = get_type_hints(annotation)
        saved = [each.name for each in fields(annotation) if each.name in state]
        return annotation(**{name: rebuilt(hints[name], state[name]) for name in saved})
    if kind is dict:
        return {key: rebuilt(get_args(annotation)[1], value) for key, value in state.items()}
    if kind in (tuple, frozenset):
        return kind(rebuilt(get_args(annotation)[0], each) for each in state)
    return np.array(state, object) if kind is np.ndarray else state
