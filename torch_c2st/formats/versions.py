"""The version of each stored format, and the way from any earlier version to it.

To change a format, freeze a sample under tests/stored, raise its version here, and add a step to
`MIGRATIONS`.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

from torch_c2st.errors import blamed_on, listing, require
from torch_c2st.formats.migrations import MIGRATIONS

VERSIONS = {
    # JSON
    "result": 1,
    "diagnosis": 6,
    "changes": 1,
    "estimate": 1,
    "shares": 1,
    "remedy": 2,
    "weights": 1,
    # npz files
    "saved detector": 5,
    "saved ratio": 5,
    "saved remedy": 4,
    # Parts of a trainer's checkpoint
    "module checkpoint": 4,
    "state of TwoSampleData": 1,
    "state of ShiftCallback": 1,
    "look of HuggingFaceCallback": 1,
}


def header(kind: str) -> dict[str, Any]:
    """The first keys of an answer's JSON."""
    return {"format_version": VERSIONS[kind], "kind": kind}


def require_readable(kind: str, version: object, subject: str) -> None:
    latest = VERSIONS[kind]
    require(
        isinstance(version, int) and version >= 1,
        f"{subject} is damaged: it has no format version. Save it again.",
    )
    require(
        version in range(1, latest + 1),
        f"{subject} has format version {version!r:.20}, and this release reads up to version "
        f"{latest}. Upgrade torch-c2st.",
    )


def upgraded(kind: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """`state` in the latest version of its format. Parts of it may be changed in place."""
    version, state = state.get("format_version", 0), dict(state)
    require_readable(kind, version, f"This {kind}")
    with blamed_on(f"This {kind} is damaged", "Save it again."):
        for last_version, step in sorted(MIGRATIONS.get(kind, {}).items()):
            if version <= last_version:
                state = step(state)
    return state | {"format_version": VERSIONS[kind]}


def read_answer(kind: str, data: Any, required: Iterable[str]) -> dict[str, Any]:
    """An upgraded copy of what an answer's `to_dict` gave, which has all the `required` keys."""
    require(
        isinstance(data, dict) and data.get("kind") == kind,
        f"This is not a stored {kind} of torch-c2st. Pass what to_dict() or --json gave.",
    )
    data = upgraded(kind, copy.deepcopy(data))
    lacking = [name for name in required if name not in data]
    require(not lacking, f"This stored {kind} lacks {listing(lacking)}. Save it again.")
    return data
