"""Run a command, and deliver its answer."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_c2st import api
from torch_c2st.api.calls import Options, asks_for_pairs, checked_call, recorded, shared_options
from torch_c2st.api.dispatch import run_diagnosis, run_test
from torch_c2st.cli.adapting import adapt
from torch_c2st.cli.folder_groups import FolderGroups, open_stream
from torch_c2st.cli.gathering import Inputs, gather, say
from torch_c2st.cli.weighing import weigh
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.diagnosis.examples import Example, example
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.errors import require, require_count, require_positive, require_share
from torch_c2st.findings import Settings
from torch_c2st.formats import is_pipe, write_whole
from torch_c2st.io.listing import holds_rows
from torch_c2st.methods.registry import resolve
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.weighting.ratio import check_tempering


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    _check_destinations(args)
    stream, notes = open_stream(args, lambda inputs: _prepared(args, inputs)[0])
    source = stream or _gathered(args, notes)
    if args.command == "weights":
        weigh(args, source)
        return 0
    in_memory: dict[str, Any] = {"scan": _scan, "shares": _shares, "adapt": adapt}
    if isinstance(source, Inputs) and args.command in in_memory:
        answer = in_memory[args.command](args, source)
    else:
        answer = _compare(args, source)
    print(answer.to_json() if args.json else answer, flush=True)
    if args.output and args.command != "adapt":
        write_whole(args.output, answer.to_json() + "\n")
    if isinstance(answer, ShiftReport):
        options = {"rows": not args.no_rows}
        judged = answer.materiality is not None
        failed = answer.materiality == "material" if judged else answer.concept.reject
    else:
        options, failed = {}, getattr(answer, "reject", False)
    if args.report:
        write_whole(args.report, answer.to_html(**options))
    return int(args.fail_on_reject and failed)


def _gathered(args: argparse.Namespace, notes: list[str]) -> Inputs:
    inputs = gather(args)
    require(
        len(inputs.names) == 2
        or (args.command == "adapt" and len(args.files) == 3)
        or (args.command in ("test", "scan") and args.pair is None),
        f"{args.command} compares two groups, and there are {len(inputs.names)}. Run 'c2st test' "
        "to find which groups differ, then choose two with --only.",
    )
    for note in (*notes, *inputs.notes):
        say("note", note)
    return inputs


def _check_flags(args: argparse.Namespace) -> None:
    require_count("--seed", args.seed, 0)
    require(
        args.command == "scan" or (len(args.files) == 1) == (args.group is not None),
        "Give a file for each group, or one file and the column that splits it with --group.",
    )
    if args.command == "weights":
        check_tempering(args.clip, args.flatten)
    else:
        require_share("--alpha", args.alpha)
    if args.command == "test":
        resolve(args.method)
    require(
        not args.no_header or args.header_row is None, "Pass --no-header or --header-row, not both."
    )
    if args.command == "diagnose" and args.tolerance is not None:
        require_positive("--tolerance", args.tolerance)


def _options(args: argparse.Namespace, inputs: Inputs) -> Options:
    types = {name: "number" for name in args.numeric if name in inputs.y} or None
    return shared_options(args.seed, args.missing, types=types, x_encoder=None, y_encoder=None)


def _groups(inputs: Inputs) -> list[tuple[Any, Any]]:
    return list(zip(inputs.split(inputs.x) or [None, None], inputs.split(inputs.y), strict=True))


def _prepared(args: argparse.Namespace, inputs: Inputs) -> tuple[Sample, Rng]:
    sample, rng = prepare(
        _groups(inputs),
        device=args.device,
        clusters=inputs.split(inputs.cluster),
        time=inputs.split(inputs.time),
        counts=inputs.split(inputs.count),
        weights=inputs.split(inputs.weight),
        loss=args.loss if args.prediction else inputs.split(inputs.loss),
        predictions=inputs.split(inputs.prediction),
        whole_x=args.command == "diagnose",
        same_inputs=args.pair is not None,
        infer_loss=args.purpose == "monitor",
        **_options(args, inputs),
    )
    dates = {name: np.concatenate(inputs.split(days)) for name, days in inputs.other_dates.items()}
    places = {
        name: torch.from_numpy(np.unique(days, return_inverse=True)[1]).to(rng.device)
        for name, days in dates.items()
    }
    return replace(sample, other_dates=places), rng


def _compare(args: argparse.Namespace, source: Inputs | FolderGroups) -> Result | ShiftReport:
    def inputs() -> Inputs:
        """A folder's are those of its latest sample."""
        return source.inputs if isinstance(source, FolderGroups) else source

    def settings() -> Settings:
        return recorded(_options(args, inputs())) | inputs().columns

    def shown(row: int, seen: Sample) -> Example:
        return example(_groups(inputs())[1], row, seen)

    method, pairs = getattr(args, "method", "auto"), None
    with checked_call(args.alpha, progress=None):
        rows: Sample | FolderGroups
        if isinstance(source, FolderGroups):
            rows, rng = source, Rng(args.seed, choose_device(args.device, []))
        else:
            pairs = source.split(source.pair)
            asks_for_pairs(
                pairs,
                method=method != "auto",
                time=args.time,
                counts=args.count,
                weights=args.weight,
            )
            rows, rng = _prepared(args, source)
        if args.command == "test":
            return run_test(
                rows, resolve(method), args.alpha, settings, rng, pairs=pairs, names=source.names
            )
        question = Question(args.tolerance, args.direction, args.purpose, source.names)
        report = run_diagnosis(rows, question, args.alpha, settings, rng, shown, pairs=pairs)
    # With --group, rows are counted within their group.
    if args.group:
        return (
            report.renumbered(*source.places[::-1]) if isinstance(source, FolderGroups) else report
        )
    first, second = (each.tolist() for each in inputs().split(inputs().places))
    return report.renumbered(second, first)


def _scan(args: argparse.Namespace, inputs: Inputs) -> Any:
    x, y, time = (part and part[0] for part in map(inputs.split, (inputs.x, inputs.y, inputs.time)))
    found = api.find_changes(
        x, y, time, alpha=args.alpha, seed=args.seed, device=args.device, missing=args.missing
    )
    return replace(found, settings=found.settings | inputs.columns)


def _shares(args: argparse.Namespace, inputs: Inputs) -> Any:
    (x1, x2), y1 = inputs.split(inputs.x), inputs.split(inputs.y)[0]
    options = {name: getattr(args, name) for name in ("alpha", "seed", "device", "missing")}
    options["clusters"] = inputs.split(inputs.cluster)
    found: Any = (
        api.estimate_shares(x1, y1, x2, **options)
        if inputs.loss is None
        else api.estimate_loss(x1, inputs.split(inputs.loss)[0], x2, y1=y1, **options)
    )
    return replace(found, settings=found.settings | inputs.columns)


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
