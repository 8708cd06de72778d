"""Run a command through the public calls, and deliver its answer."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch_c2st as c2st
from torch_c2st.cli.gathering import Inputs, gather
from torch_c2st.cli.row_outputs import say, write_corrected, write_weights
from torch_c2st.errors import require, require_count, require_positive, require_share
from torch_c2st.formats import is_pipe, write_whole
from torch_c2st.io.folders import holds_rows


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    _check_destinations(args)
    inputs = gather(args)
    for note in dict.fromkeys(inputs.groups.files.notes):
        say("note", note)
    if args.command in ("weights", "adapt"):
        for name, why in inputs.left_out.items():
            say("note", f"Column {name!r} {why}, and is left out.")
    options = {name: getattr(args, name) for name in ("seed", "device", "missing")}
    if args.command == "weights":
        write_weights(args, inputs, options)
        return 0
    options["alpha"] = args.alpha
    if args.command != "shares":
        # Whole numbers in Y might otherwise be taken for classes.
        options["types"] = dict.fromkeys(inputs.numeric_y, "number") or None
    commands = {"test": _test, "diagnose": _diagnose, "scan": _scan, "shares": _shares}
    answer = commands.get(args.command, _adapt)(args, inputs, options)
    print(answer.to_json() if args.json else answer, flush=True)
    if args.output and args.command != "adapt":
        write_whole(args.output, answer.to_json() + "\n")
    if args.report:
        shown = {"rows": not args.no_rows} if args.command == "diagnose" else {}
        write_whole(args.report, answer.to_html(**shown))
    return int(args.fail_on_reject and _has_changed(answer))


def _has_changed(answer: Any) -> bool:
    if not isinstance(answer, c2st.ShiftReport):
        return answer.reject
    return answer.concept.reject if answer.materiality is None else answer.materiality == "material"


def _two_groups(args: argparse.Namespace, inputs: Inputs) -> dict[str, Any]:
    """The arguments that hold rows. A group that streams brings its Y and the rest with it."""
    if inputs.groups.sources:
        first, second = inputs.stored(list(inputs.columns), args.missing)
        return {"x1": first, "x2": second}
    (x1, x2), (y1, y2) = inputs["x"] or (None, None), inputs["y"]
    return {"x1": x1, "y1": y1, "x2": x2, "y2": y2, **_beside(inputs)}


def _beside(inputs: Inputs) -> dict[str, Any]:
    return {name: inputs[name] for name in inputs.columns if name not in ("x", "y")}


def _with_columns(answer: Any, inputs: Inputs) -> Any:
    """The answer, which now lists the columns that were used and left out."""
    return replace(answer, settings=answer.settings | inputs.settings)


def _test(args: argparse.Namespace, inputs: Inputs, options: dict[str, Any]) -> Any:
    names = inputs.groups.names
    if len(names) > 2:
        groups = dict(zip(names, zip(inputs["x"], inputs["y"], strict=True), strict=True))
        result = c2st.k_sample_test(groups, method=args.method, **_beside(inputs), **options)
    else:
        result = c2st.conditional_test(**_two_groups(args, inputs), method=args.method, **options)
    return _with_columns(result.named(names), inputs)


def _diagnose(args: argparse.Namespace, inputs: Inputs, options: dict[str, Any]) -> Any:
    question = {name: getattr(args, name) for name in ("tolerance", "direction", "purpose")}
    if args.prediction:
        question["loss"] = args.loss
    rows = _two_groups(args, inputs)
    report = c2st.diagnose_shift(**rows, names=inputs.groups.names, **question, **options)
    if not inputs.groups.sources:
        old, new = inputs.places
        report = report.renumbered(new, old)
    tests = ("covariate", "concept", "label")
    return replace(report, **{name: _with_columns(getattr(report, name), inputs) for name in tests})


def _scan(args: argparse.Namespace, inputs: Inputs, options: dict[str, Any]) -> Any:
    x, y, time = (each and each[0] for each in (inputs["x"], inputs["y"], inputs["time"]))
    return _with_columns(c2st.find_changes(x, y, time, **options), inputs)


def _shares(args: argparse.Namespace, inputs: Inputs, options: dict[str, Any]) -> Any:
    (x1, x2), y1, clusters = inputs["x"], inputs["y"][0], inputs["clusters"]
    if args.loss is None:
        return _with_columns(c2st.estimate_shares(x1, y1, x2, clusters=clusters, **options), inputs)
    found = c2st.estimate_loss(x1, inputs["loss"][0], x2, y1=y1, clusters=clusters, **options)
    return _with_columns(found, inputs)


def _adapt(args: argparse.Namespace, inputs: Inputs, options: dict[str, Any]) -> Any:
    rows = _two_groups(args, inputs)
    if rows["y2"].isna().all(axis=None):
        rows["y2"] = None
    remedy = c2st.adapt(**rows, loss=args.loss, **options)
    old, new = inputs.places
    remedy.renumber(new, old)
    if args.output:
        write_corrected(args, inputs, remedy)
    if args.save:
        remedy.save(args.save)
    return remedy


def _check_flags(args: argparse.Namespace) -> None:
    require_count("--seed", args.seed, 0)
    require(
        args.command == "scan" or (len(args.files) == 1) == (args.group is not None),
        "Give a file for each group, or one file and the column that splits it with --group.",
    )
    require(
        args.command != "adapt" or len(args.files) <= 3,
        "adapt takes the old rows, the new ones, and at most one file of later rows.",
    )
    if args.command != "weights":
        require_share("--alpha", args.alpha)
    require(
        not args.no_header or args.header_row is None, "Pass --no-header or --header-row, not both."
    )
    if args.command == "diagnose" and args.tolerance is not None:
        require_positive("--tolerance", args.tolerance)


def _overwrites(path: Path, used: Path) -> bool:
    """Under any name that the file has, and in any folder that is read."""
    if not (path.is_file() and used.exists()):
        return path.resolve() == used
    return holds_rows(used, path) if used.is_dir() else path.samefile(used)


def _check_destinations(args: argparse.Namespace) -> None:
    taken = [path.resolve() for path in (*args.files, *args.y_file)]
    for flag, path in (("--output", args.output), ("--report", args.report), ("--save", args.save)):
        if path is None or is_pipe(path):
            continue
        require(
            not any(_overwrites(path, each) for each in taken),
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
