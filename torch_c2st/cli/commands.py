"""Run `test` or `diagnose`, and deliver the result."""

import argparse
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_c2st import api
from torch_c2st.cli.inputs import Inputs, gather
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import require, require_count, require_share
from torch_c2st.methods.registry import resolve
from torch_c2st.render.wording import printable
from torch_c2st.result import Result


def run(args: argparse.Namespace) -> int:
    require_share("--alpha", args.alpha)
    require_count("--seed", args.seed, 0)
    if args.command == "test":
        resolve(args.method)
    _check_destinations(args)
    inputs = gather(args)
    answer = _test(args, inputs) if args.command == "test" else _diagnose(args, inputs)
    for note in inputs.notes:
        print(f"c2st: note: {printable(note)}", file=sys.stderr)
    print(answer.to_json() if args.json else answer, flush=True)
    if args.output:
        write_whole(args.output, answer.to_json() + "\n")
    if args.report:
        write_whole(args.report, answer.to_html())
    concept = answer if isinstance(answer, Result) else answer.concept
    return int(args.fail_on_reject and concept.reject)


def _options(args: argparse.Namespace, inputs: Inputs) -> dict[str, Any]:
    clusters = None if inputs.cluster is None else inputs.split(inputs.cluster)
    return {
        "alpha": args.alpha,
        "seed": args.seed,
        "device": args.device,
        "missing": args.missing,
        "clusters": clusters,
    }


def _annotated(result: Result, inputs: Inputs) -> Result:
    columns = {
        "x": list(inputs.x.columns),
        "y": list(inputs.y.columns),
        "left_out": inputs.left_out,
    }
    return replace(
        result,
        settings={**result.settings, **columns},
        details={**result.details, "names": inputs.names},
    )


def _test(args: argparse.Namespace, inputs: Inputs) -> Result:
    groups = list(zip(inputs.split(inputs.x), inputs.split(inputs.y), strict=True))
    options = {"method": args.method, **_options(args, inputs)}
    if len(groups) == 2:
        return _annotated(api.conditional_test(*groups[0], *groups[1], **options), inputs)
    return _annotated(
        api.k_sample_test(dict(zip(inputs.names, groups, strict=True)), **options), inputs
    )


def _diagnose(args: argparse.Namespace, inputs: Inputs) -> ShiftReport:
    require(
        len(inputs.names) == 2,
        f"diagnose compares two groups, and there are {len(inputs.names)}. Run 'c2st test' to find "
        "which groups differ, then diagnose one pair.",
    )
    (x1, x2), (y1, y2) = inputs.split(inputs.x), inputs.split(inputs.y)
    loss: Any = None if inputs.loss is None else inputs.split(inputs.loss)
    report = api.diagnose_shift(x1, y1, x2, y2, loss=loss, **_options(args, inputs))
    return replace(report, concept=_annotated(report.concept, inputs))


def _check_destinations(args: argparse.Namespace) -> None:
    taken = [path.resolve() for path in (*args.files, *args.y_file)]
    for flag, path in (("--output", args.output), ("--report", args.report)):
        if path is None:
            continue
        require(
            path.resolve() not in taken,
            f"{flag} would overwrite {path}, which this command uses. Choose another name.",
        )
        require(
            path.is_file() or not path.exists(), f"{flag}: {path} is not a plain file. Name one."
        )
        require(
            os.access(path.resolve().parent, os.W_OK),
            f"{flag}: cannot write in the folder {path.parent}. Create it, or choose another.",
        )
        taken.append(path.resolve())


def write_whole(path: Path, text: str) -> None:
    """Write beside the target and rename, so that a reader never finds half a file."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".c2st-") as folder:
        draft = Path(folder, path.name)
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
