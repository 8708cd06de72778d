"""Run a command, and deliver its answer."""

import argparse
import json
import os
import sys
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_c2st import api
from torch_c2st.api.calls import asks_for_pairs, checked_call, recorded, shared_options
from torch_c2st.cli.inputs import Inputs, gather
from torch_c2st.data.pairing import pair_up
from torch_c2st.data.sample import prepare
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import example
from torch_c2st.diagnosis.groups import compare_groups
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.diagnosis.same_inputs import diagnose_pairs, paired_result
from torch_c2st.errors import require, require_count, require_positive, require_share
from torch_c2st.io.writing import is_pipe, write_whole
from torch_c2st.methods.registry import resolve
from torch_c2st.render.wording import printable
from torch_c2st.result import Result
from torch_c2st.verdict import run_method
from torch_c2st.weighting.ratio import check_tempering

_WEIGHTS_FORMAT_VERSION = 1


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    _check_destinations(args)
    inputs = gather(args)
    require(
        len(inputs.names) == 2 or (args.command in ("test", "scan") and args.pair is None),
        f"{args.command} compares two groups, and there are {len(inputs.names)}. Run 'c2st test' "
        "to find which groups differ, then choose two with --only.",
    )
    for note in inputs.notes:
        _say("note", note)
    if args.command == "weights":
        return _weights(args, inputs)
    answer = {"scan": _scan, "shares": _shares}.get(args.command, _compare)(args, inputs)
    print(answer.to_json() if args.json else answer, flush=True)
    if args.output:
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


def _say(kind: str, text: str) -> None:
    print(f"c2st: {kind}: {printable(text)}", file=sys.stderr)


def _check_flags(args: argparse.Namespace) -> None:
    require_count("--seed", args.seed, 0)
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


def _columns(inputs: Inputs) -> dict[str, Any]:
    return {
        "x": [] if inputs.x is None else list(inputs.x.columns),
        "y": list(inputs.y.columns),
        "left_out": inputs.left_out,
    }


def _compare(args: argparse.Namespace, inputs: Inputs) -> Result | ShiftReport:
    groups = list(zip(inputs.split(inputs.x) or [None, None], inputs.split(inputs.y), strict=True))
    pairs = inputs.split(inputs.pair)
    exact = asks_for_pairs(
        pairs, method=getattr(args, "method", "auto") != "auto", time=args.time is not None
    )
    options = shared_options(args.seed, args.missing, types=None, x_encoder=None, y_encoder=None)
    options["types"] = {name: "number" for name in args.numeric if name in inputs.y} or None
    settings, names = recorded(options) | _columns(inputs), inputs.names
    with checked_call(args.alpha, progress=None):
        sample, rng = prepare(
            groups,
            device=args.device,
            clusters=inputs.split(inputs.cluster),
            time=inputs.split(inputs.time),
            loss=args.loss if args.prediction else inputs.split(inputs.loss),
            predictions=inputs.split(inputs.prediction),
            whole_x=args.command == "diagnose",
            same_inputs=exact,
            infer_loss=args.purpose == "monitor",
            **options,
        )
        dates = {
            name: np.concatenate(inputs.split(days)) for name, days in inputs.other_dates.items()
        }
        places = {
            name: torch.from_numpy(np.unique(days, return_inverse=True)[1]).to(rng.device)
            for name, days in dates.items()
        }
        sample = replace(sample, other_dates=places)
        if args.command == "diagnose":
            question = Question(args.tolerance, args.direction, args.purpose, names)
            asked = args.alpha, settings, rng, question, partial(example, groups[1])
            report = (
                diagnose_pairs(pair_up(sample, pairs), *asked)
                if exact
                else diagnose(sample, *asked)
            )
            # With --group, rows are counted within their group.
            return (
                report if args.group else report.renumbered(inputs.split(inputs.places)[1].tolist())
            )
        if len(groups) > 2:
            return compare_groups(resolve(args.method), sample, names, args.alpha, settings, rng)
        if exact:
            result = paired_result(pair_up(sample, pairs), args.alpha, settings, rng)
        else:
            result = run_method(resolve(args.method), sample, args.alpha, settings, rng)
    return replace(result, details={**result.details, "names": names})


def _scan(args: argparse.Namespace, inputs: Inputs) -> Any:
    x, y, time = (part and part[0] for part in map(inputs.split, (inputs.x, inputs.y, inputs.time)))
    found = api.find_changes(
        x, y, time, alpha=args.alpha, seed=args.seed, device=args.device, missing=args.missing
    )
    return replace(found, settings=found.settings | _columns(inputs))


def _shares(args: argparse.Namespace, inputs: Inputs) -> Any:
    (x1, x2), y1 = inputs.split(inputs.x), inputs.split(inputs.y)[0]
    options = {name: getattr(args, name) for name in ("alpha", "seed", "device", "missing")}
    options["clusters"] = inputs.split(inputs.cluster)
    found: Any = (
        api.estimate_shares(x1, y1, x2, **options)
        if inputs.loss is None
        else api.estimate_loss(x1, inputs.split(inputs.loss)[0], x2, y1=y1, **options)
    )
    return replace(found, settings=found.settings | _columns(inputs))


def _weights(args: argparse.Namespace, inputs: Inputs) -> int:
    (x1, x2), (one, two) = inputs.split(inputs.x), inputs.names
    with warnings.catch_warnings(action="ignore"):
        ratio = api.fit_ratio(
            x1,
            x2,
            clip=args.clip,
            flatten=args.flatten,
            seed=args.seed,
            device=args.device,
            clusters=inputs.split(inputs.cluster),
            missing=args.missing,
        )
        weights, found = ratio(x2).tolist(), ratio.diagnostics
    # Rows are counted from 0 within their own file.
    rows = inputs.split(inputs.places)[1].tolist()
    if args.json:
        head = {"format_version": _WEIGHTS_FORMAT_VERSION, "kind": "weights", "names": inputs.names}
        body = {"rows": rows, "weights": weights, "diagnostics": found, "warnings": ratio.warnings}
        text = json.dumps(
            {**head, **body, "settings": ratio.settings | _columns(inputs)}, allow_nan=False
        )
    else:
        text = "\n".join(
            ["row,weight", *(f"{row},{w:.6g}" for row, w in zip(rows, weights, strict=True))]
        )
    for name, why in inputs.left_out.items():
        _say("note", f"Column {name!r} {why}, and is left out.")
    _say(
        "note",
        f"These weights make {two} resemble {one}. Its {len(x2):,} rows are then worth "
        f"{found['effective_sample_size']:,.0f}, and the largest gap in a column's mean goes from "
        f"{found['imbalance_before']:.2f} to {found['imbalance_after']:.2f} sd.",
    )
    for doubt in ratio.warnings:
        _say("warning", doubt)
    if args.save:
        ratio.save(args.save)
    if args.output:
        write_whole(args.output, text + "\n")
    else:
        print(text, flush=True)
    return 0


def _check_destinations(args: argparse.Namespace) -> None:
    taken = [path.resolve() for path in (*args.files, *args.y_file)]
    for flag, path in (("--output", args.output), ("--report", args.report), ("--save", args.save)):
        if path is None or is_pipe(path):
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
