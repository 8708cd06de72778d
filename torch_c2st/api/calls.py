"""What every public call does before and after its own work."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from torch_c2st import __version__
from torch_c2st.data.inputs import Pairs
from torch_c2st.data.loaders import is_stream
from torch_c2st.errors import require, require_share
from torch_c2st.findings import Settings
from torch_c2st.methods.base import describe
from torch_c2st.progress import showing
from torch_c2st.runtime import analysis_mode

# Keyword arguments that are passed on to `prepare`.
Options = dict[str, Any]


def asks_for_pairs(pairs: Pairs, **others: Any) -> bool:
    """`others` are the arguments that an exact test cannot take. None and False are not given."""
    asked = pairs is not None and pairs is not False
    for name, given in others.items():
        require(
            not asked or given is None or given is False,
            f"pairs= has its own exact test, which takes no {name}=. Leave one out.",
        )
    return asked


@contextmanager
def checked_call(alpha: float, progress: bool | None) -> Iterator[None]:
    require_share("alpha", alpha)
    with analysis_mode(), showing(progress):
        yield


def two_groups(x1: Any, y1: Any, x2: Any, y2: Any, columns: Any = None) -> list[tuple[Any, Any]]:
    if (columns or (is_stream(x1) and is_stream(y1))) and x2 is None and y2 is None:
        return [(x1, None), (y1, None)]
    return [(x1, y1), (x2, y2)]


def shared_options(seed: int, missing: str, **others: Any) -> Options:
    """The arguments that both prepare the rows and are recorded in the result."""
    return {"seed": seed, **others, "missing": missing}


def recorded(options: Options) -> Settings:
    return cast(Settings, {"version": __version__, **describe(options)})
