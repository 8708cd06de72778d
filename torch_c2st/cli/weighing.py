"""The weights command: fit a ratio, and write a weight for each row of the second group."""

import argparse
import json
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from torch_c2st import api, formats
from torch_c2st.cli.folder_groups import FolderGroups
from torch_c2st.cli.gathering import Inputs, say
from torch_c2st.data.partitions import rows_by_group
from torch_c2st.formats import write_whole
from torch_c2st.methods.doubly_robust.method import MANY_ROWS, held_rows

Weighed = Iterable[tuple[np.ndarray, list[float]]]


def weigh(args: argparse.Namespace, source: Inputs | FolderGroups) -> None:
    if isinstance(source, Inputs):
        inputs = source
        batches: Any = [(inputs.split(inputs.x)[1], None, inputs.split(inputs.places)[1])]
    else:
        inputs = source.gather(rows_by_group(source.sizes, held_rows(source, MANY_ROWS)))
        batches = source.batches(1)
    (x1, x2), (one, two) = inputs.split(inputs.x), inputs.names
    options = {
        name: getattr(args, name) for name in ("clip", "flatten", "seed", "device", "missing")
    }
    with warnings.catch_warnings(action="ignore"):
        ratio = api.fit_ratio(x1, x2, clusters=inputs.split(inputs.cluster), **options)
    found, rows = ratio.diagnostics, len(x2) if isinstance(source, Inputs) else source.sizes[1]
    found = found | {"effective_sample_size": found["effective_sample_size"] * rows / len(x2)}
    for name, why in inputs.left_out.items():
        say("note", f"Column {name!r} {why}, and is left out.")
    say(
        "note",
        f"These weights make {two} resemble {one}. Its {rows:,} rows are then worth "
        f"{found['effective_sample_size']:,.0f}, and the largest gap in a column's mean goes from "
        f"{found['imbalance_before']:.2f} to {found['imbalance_after']:.2f} sd.",
    )
    for doubt in ratio.warnings:
        say("warning", doubt)
    if args.save:
        ratio.save(args.save)
    # Rows are counted from 0 within their own file or folder.
    weighed = ((places, ratio(x).tolist()) for x, _, places in batches)
    head = formats.header("weights") | {"names": inputs.names}
    rest = {
        "diagnostics": found,
        "warnings": ratio.warnings,
        "settings": ratio.settings | inputs.columns,
    }
    text = _as_json(head, weighed, rest) if args.json else _as_csv(weighed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        if args.output:
            write_whole(args.output, text)
        else:
            sys.stdout.writelines(text)
            sys.stdout.flush()
    for doubt in dict.fromkeys(
        str(each.message) for each in caught if each.category is UserWarning
    ):
        say("warning", doubt)


def _as_csv(weighed: Weighed) -> Iterator[str]:
    yield "row,weight\n"
    for rows, weights in weighed:
        yield "".join(f"{row},{w:.6g}\n" for row, w in zip(rows.tolist(), weights, strict=True))


def _as_json(head: dict[str, Any], weighed: Weighed, rest: dict[str, Any]) -> Iterator[str]:
    """The weights wait in a temporary file while the rows' numbers are written."""
    yield json.dumps(head)[:-1] + ', "rows": ['
    with tempfile.TemporaryFile("w+") as waiting:
        for k, (rows, weights) in enumerate(weighed):
            yield ", " * bool(k) + json.dumps(rows.tolist())[1:-1]
            waiting.write(", " * bool(k) + json.dumps(weights, allow_nan=False)[1:-1])
        yield '], "weights": ['
        waiting.seek(0)
        yield from iter(lambda: waiting.read(2**20), "")
    yield "], " + json.dumps(rest, allow_nan=False)[1:] + "\n"
