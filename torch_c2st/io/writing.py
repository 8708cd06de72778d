"""Write files whole or not at all, and store fitted objects without pickle."""

import copy
import io
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.errors import blamed_on, require
from torch_c2st.stored import Stored, restored

FilePath = str | os.PathLike[str]
_HEADER, _ARRAY, _MODULE = "header", "$array", "$module"


def write_whole(path: FilePath, content: str | bytes | Iterator[str]) -> None:
    """Write beside the target and rename, so that a reader never finds half a file.

    A file that is replaced keeps its mode.
    """
    pieces = [content] if isinstance(content, str | bytes) else content
    data = (each.encode() if isinstance(each, str) else each for each in pieces)
    if is_pipe(path):
        with Path(path).open("wb") as pipe:
            pipe.writelines(data)
        return
    path = Path(path).resolve()
    require(path.parent.is_dir(), f"There is no folder {path.parent}. Create it first.")
    require(not path.is_dir(), f"{path} is a folder. Name a file.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".c2st-") as folder:
        draft = Path(folder, path.name)
        with draft.open("wb") as file:
            file.writelines(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
            # The mode means the same only under the same owners, which not every user may set.
            with suppress(OSError):
                if hasattr(os, "chown"):
                    os.chown(draft, -1, path.stat().st_gid)
                    os.chown(draft, path.stat().st_uid, -1)
        draft.replace(path)


def is_pipe(path: FilePath) -> bool:
    """Whether it is a pipe or a terminal, which can be written to but not replaced."""
    return Path(path).is_fifo() or Path(path).is_char_device()


def save_archive(path: FilePath, kind: str, version: int, state: Mapping[str, Any]) -> None:
    """An npz file of the tensors in `state`, and a JSON header with all else and their places."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Tensor | Stored) -> dict[str, Any]:
        if isinstance(value, Stored):
            # Whatever it was last cast to, a module is kept as it was fitted.
            return {_MODULE: copy.deepcopy(value).float().state_dict()}
        arrays[name := str(len(arrays))] = value.detach().cpu().numpy()
        return {_ARRAY: name}

    header = json.dumps({"kind": kind, "format_version": version, **state}, default=set_aside)
    content = io.BytesIO()
    arrays[_HEADER] = np.frombuffer(header.encode(), np.uint8)
    np.savez(content, **arrays)
    write_whole(path, content.getvalue())


def load_archive(path: FilePath, kind: str, version: int, device: torch.device) -> dict[str, Any]:
    """Undo `save_archive`, for any format up to `version`."""
    require(Path(path).is_file(), f"There is no file {path}.")
    with blamed_on(f"{path} is not a whole saved {kind}", "Save it again."):
        with zipfile.ZipFile(path) as packed:
            size = sum(member.file_size for member in packed.infolist())
        require(size <= 4 * limits.MAX_FILE_BYTES, f"{path} is too large to be a saved {kind}.")
        with np.load(path, allow_pickle=False) as arrays:
            # A later release may lay its contents out in any way, so the version comes first.
            header = json.loads(text := arrays[_HEADER].tobytes())
            found, written = header["kind"], header["format_version"]
            require(found == kind, f"{path} holds a {found!s:.40}, not a {kind}.")
            require(
                written in range(1, version + 1),
                f"{path} has format version {written!r:.20}, and this release reads up to version "
                f"{version}. Upgrade torch-c2st.",
            )

            def bring_back(entry: dict[str, Any]) -> Any:
                if set(entry) == {_MODULE}:
                    return restored(entry[_MODULE])
                if set(entry) != {_ARRAY}:
                    return entry
                values = torch.from_numpy(arrays[entry[_ARRAY]])
                # Running totals and units are float64, which stays on the CPU.
                return values if values.dtype == torch.float64 else values.to(device)

            return json.loads(text, object_hook=bring_back)


def rebuilt(kind: Any, state: Any) -> Any:
    """Undo `asdict`. The classes come from our own annotations, never from the file.

    A field that an earlier format lacks takes its default.
    """
    kind = next((each for each in (kind, *get_args(kind)) if is_dataclass(each)), None)
    if kind is None or state is None:
        return state
    hints = get_type_hints(kind)
    stored = [each.name for each in fields(kind) if each.name in state]
    return kind(**{name: rebuilt(hints[name], state[name]) for name in stored})
