"""Run a command through the public calls, and deliver its answer."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch_c2st as c2st
from torch_c2st.cli.gathering import gather
from torch_c2st.cli.groups import Groups
from torch_c2st.cli.row_outputs import say, write_corrected, write_weights
from torch_c2st.errors import require
from torch_c2st.formats import is_pipe, write_whole
from torch_c2st.io.folders import holds_rows
from torch_c2st.io.table import fold


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    _check_destinations(args)
    groups = gather(args)
    for note in dict.fromkeys(groups.files.notes):
        say("note", note)
    if args.command in ("weights", "adapt"):
        for name, why in groups.left_out.items():
            say("note", f"Column {name!r} {why}, and is left out.")
    options = {name: getattr(args, name) for name in ("seed", "device", "missing")}
    if args.command == "weights":
        write_weights(args, groups, options)
        return 0
    options["alpha"] = args.alpha
    if args.command != "shares":
        # Whole numbers in Y might otherwise be taken for classes.
        numeric = [n for n in groups.columns["y"] if groups.files.declared.get(fold(n)) == "number"]
        options["types"] = dict.fromkeys(numeric, "number") or None
    commands = {"test": _test, "diagnose": _diagnose, "scan": _scan, "shares": _shares}
    answer = commands.get(args.command, _adapt)(args, groups, options)
    print(answer.to_json() if args.json else answer, flush=True)
    if args.output and args.command != "adapt":
        write_whole(args.output, answer.to_json() + "\n")
    if args.report:
        shown = {"rows": args.rows} if args.command == "diagnose" else {}
        write_whole(args.report, answer.to_html(**shown))
    return int(args.fail_on_reject and _has_changed(answer))


def _has_changed(answer: Any) -> bool:
    """Only if the answer's first sentence says so, which a doubted rejection's does not."""
    if not isinstance(answer, c2st.ShiftReport):
        return answer.reject and not getattr(answer, "fragile", False)
    if answer.materiality is not None:
        return answer.materiality == "material"
    doubted = answer.concept.fragile or answer.ground == "contradicted"
    return answer.concept.reject and (answer.blames_the_mix or not doubted)


def _two_groups(args: argparse.Namespace, groups: Groups) -> dict[str, Any]:
    """The arguments that hold rows. A group that streams brings its Y and the rest with it."""
    if groups.sources:
        first, second = (groups.further(s, groups.columns, args.missing) for s in groups.sources)
        return {"x1": first, "x2": second} | ({"time": False} if args.no_time else {})
    (x1, x2), (y1, y2) = groups["x"] or (None, None), groups["y"]
    return {"x1": x1, "y1": y1, "x2": x2, "y2": y2, **_beside(groups)}


def _beside(groups: Groups) -> dict[str, Any]:
    named = {name: groups[name] for name in groups.columns if name not in ("x", "y")}
    return named if groups.time is None else named | {"time": groups.time}


def _with_columns(answer: Any, groups: Groups) -> Any:
    """The answer, which now lists the columns that were used and left out."""
    return replace(answer, settings=answer.settings | groups.settings)


def _test(args: argparse.Namespace, groups: Groups, options: dict[str, Any]) -> Any:
    names = groups.names
    if len(names) > 2:
        named = dict(zip(names, zip(groups["x"], groups["y"], strict=True), strict=True))
        result = c2st.k_sample_test(named, method=args.method, **_beside(groups), **options)
    else:
        result = c2st.conditional_test(**_two_groups(args, groups), method=args.method, **options)
    return _with_columns(result.named(names), groups)


def _diagnose(args: argparse.Namespace, groups: Groups, options: dict[str, Any]) -> Any:
    asked = ("tolerance", "direction", "purpose", "metric", "threshold")
    question = {name: getattr(args, name) for name in asked}
    if args.prediction:
        question["loss"] = args.loss
    rows = _two_groups(args, groups)
    report = c2st.diagnose_shift(**rows, names=groups.names, **question, **options)
    if not groups.sources:
        report = report.renumbered(groups.places(1), groups.places(0))
    tests = ("covariate", "concept", "label")
    return replace(report, **{name: _with_columns(getattr(report, name), groups) for name in tests})


def _scan(args: argparse.Namespace, groups: Groups, options: dict[str, Any]) -> Any:
    x, y, time = (each and each[0] for each in (groups["x"], groups["y"], groups["time"]))
    return _with_columns(c2st.find_changes(x, y, time, **options), groups)


def _shares(args: argparse.Namespace, groups: Groups, options: dict[str, Any]) -> Any:
    (x1, x2), y1, clusters = groups["x"], groups["y"][0], groups["clusters"]
    if args.loss is None:
        require(not args.prediction, "--prediction helps to estimate a loss. Pass --loss too.")
        return _with_columns(c2st.estimate_shares(x1, y1, x2, clusters=clusters, **options), groups)
    options = options | {"predictions": groups["predictions"]}
    found = c2st.estimate_loss(x1, groups["loss"][0], x2, y1=y1, clusters=clusters, **options)
    return _with_columns(found, groups)


def _adapt(args: argparse.Namespace, groups: Groups, options: dict[str, Any]) -> Any:
    rows = _two_groups(args, groups)
    if rows["y2"].isna().all(axis=None):
        rows["y2"] = None
    remedy = c2st.adapt(
        **rows, loss=args.loss, metric=args.metric, threshold=args.threshold, **options
    )
    remedy.renumber(groups.places(1), groups.places(0))
    if args.output:
        write_corrected(args, groups, remedy)
    if args.save:
        remedy.save(args.save)
    return remedy


def _check_flags(args: argparse.Namespace) -> None:
    require(not (args.time and args.no_time), "--time and --no-time disagree. Pass one.")
    require(args.group or not args.only, "--only chooses among the values of --group. Pass both.")
    require(
        args.command == "scan" or (len(args.files) == 1) == (args.group is not None),
        "Give a file for each group, or one file and the column that splits it with --group.",
    )
    require(
        args.command != "adapt" or len(args.files) <= 3,
        "adapt takes the old rows, the new ones, and at most one file of later rows.",
    )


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
