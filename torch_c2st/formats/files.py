"""Write a file whole or not at all."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from torch_c2st.errors import require

FilePath = str | os.PathLike[str]
_DRAFT = ".c2st-{}.draft"
# A draft that nothing has written to for so long belongs to a process that was killed.
_ABANDONED_SECONDS = 3600


def write_whole(path: FilePath, content: str | bytes | Iterator[str]) -> None:
    """Write a hidden draft beside the target and rename it, so that no reader finds half a file.

    A file that is replaced keeps its mode. A killed process leaves the old file and its draft,
    which a later write to that folder removes.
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
    _remove_abandoned_drafts(path.parent)
    draft = path.with_name(_DRAFT.format(uuid.uuid4().hex))
    try:
        with draft.open("xb") as file:
            if path.exists():
                _copy_permissions(path, draft)
            file.writelines(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def is_pipe(path: FilePath) -> bool:
    """Whether it is a pipe or a terminal, which can be written to but not replaced."""
    return Path(path).is_fifo() or Path(path).is_char_device()


def _copy_permissions(source: Path, target: Path) -> None:
    shutil.copymode(source, target)
    # The mode means the same only under the same owners, which not every user may set.
    with suppress(OSError):
        if hasattr(os, "chown"):
            os.chown(target, -1, source.stat().st_gid)
            os.chown(target, source.stat().st_uid, -1)


def _remove_abandoned_drafts(folder: Path) -> None:
    for draft in folder.glob(_DRAFT.format("*")):
        # It may be another user's, or have just been renamed.
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                draft.unlink()
