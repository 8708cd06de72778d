"""List the studies, run one, rerun the paper, or compare your own test with ours."""

import argparse
import re
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from experiments import datasets
from experiments.reproduction import page, plan
from experiments.runner import summary, tasks
from experiments.runner.running import Runner
from experiments.studies import STUDIES, outside
from experiments.studies.base import Options, Study
from torch_c2st.data.sample import choose_device
from torch_c2st.errors import InputError, require_choice, require_count, require_share

# The studies of the default test whose cases another test can take.
_CASES = ("calibration", "selected", "fresh-tables", "embeddings", "hard-nulls")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name every study")
    shared = argparse.ArgumentParser(add_help=False)
    both = shared.add_argument
    both("--seed", type=int, default=0)
    both("--device", default="cpu", help="'cuda' spreads the workers over all GPUs")
    both("--workers", type=int, help="default: one for each GPU in use, or else for each core")
    both("--scheduler", help="the address of a Dask scheduler, in place of local workers")
    both("--superconductivity", help="the path of UCI's train.csv; without it Caravan stands in")
    both("--embeddings", help="an npz file of embeddings x and classes y; else Fashion-MNIST's")
    both("--out", type=Path, default=Path("results"))
    paper = commands.add_parser("paper", parents=[shared], help="rerun the paper, or resume that")
    paper.add_argument("--page", type=Path, default=Path("docs/paper-tables.md"))
    paper.add_argument("--times", type=int, default=1, help="multiply every repetition count")
    paper.add_argument("--only", default="", help="rerun these cells, and keep the page's others")
    cells = argparse.ArgumentParser(add_help=False)
    either = cells.add_argument
    either("--quick", action="store_true", help="the smallest size, small forests, 5 repetitions")
    either("--repetitions", type=int, help="for each cell (default: the study's own)")
    either("--changed-repetitions", type=int, help="for cells with a change (default: the same)")
    either("--sizes", type=int, nargs="+", default=[], help="rows a group")
    either("--only", default="", help="a regular expression on 'DESIGN CONTENDER'")
    either("--alpha", type=float, default=0.05, help="the level for the table; needs no rerun")
    run = commands.add_parser("run", parents=[shared, cells], help="run a study, or resume it")
    run.add_argument("study")
    compare = commands.add_parser(
        "compare", parents=[shared, cells], help="run your own test beside ours"
    ).add_argument
    compare("function", help="FILE.py:NAME or MODULE:NAME, from (x1, y1, x2, y2) to a p-value")
    compare("--cases", default="calibration", choices=_CASES)
    compare("--raw", action="store_true", help="pass frames and images, not matrices of floats")
    return parser


def _runner(args: argparse.Namespace) -> Runner:
    workers = tasks.default_workers(args.device) if args.workers is None else args.workers
    require_count("--workers", workers, 1)
    if not args.scheduler:
        choose_device(args.device, [])
    if args.superconductivity:
        datasets.superconductivity(args.superconductivity)
    if args.embeddings:
        datasets.embeddings(args.embeddings)
    context = tasks.Context(args.seed, args.device, args.superconductivity, args.embeddings)
    return Runner(context, args.out, workers, args.scheduler)


def _status(errors: list[str]) -> int:
    if errors:
        print(f"{len(errors)} runs failed. The first: {errors[0]}", file=sys.stderr)
    return int(bool(errors))


def _paper(args: argparse.Namespace) -> int:
    runner = _runner(args)
    require_count("--times", args.times, 1)
    kept = {name: page.written(name, args.page) if args.only else None for name in plan.PLAN}
    found = {n: plan.run_batches(n, runner, args.times, args.only, kept[n]) for n in plan.PLAN}
    page.write({name: table for name, (table, _) in found.items()}, runner.alpha, args.page)
    print(f"The tables are in {args.page}.")
    return _status([error for _, errors in found.values() for error in errors])


def _table(study: Study, args: argparse.Namespace) -> tuple[pd.DataFrame, list[str]]:
    null = (
        args.repetitions if args.repetitions is not None else 5 if args.quick else study.repetitions
    )
    counts = {
        False: null,
        True: null if args.changed_repetitions is None else args.changed_repetitions,
    }
    require_count("--repetitions", min(counts.values()), 1)
    require_share("--alpha", args.alpha)
    options = Options(args.quick, tuple(args.sizes), args.superconductivity, args.embeddings)
    table, errors = replace(_runner(args), alpha=args.alpha).run(study, options, args.only, counts)
    table.to_csv(args.out / f"{study.name}.csv", index=False)
    return table, errors


def _compare(args: argparse.Namespace) -> int:
    """A test that cannot take some cases has not failed, so those only get a note."""
    theirs = outside.Outside.of(args.function, args.raw)
    table, errors = _table(outside.beside_ours(STUDIES[args.cases], theirs), args)
    print(outside.scoreboard(table))
    _status(errors)
    return int(not table[table.contender == outside.THEIRS].runs.any())


def _run(args: argparse.Namespace) -> int:
    require_choice("study", args.study, STUDIES)
    table, errors = _table(study := STUDIES[args.study], args)
    measure = "seconds" if study.timed else table.measure[0]
    summary.draw(table, measure, args.alpha, args.out / f"{study.name}.png")
    print(summary.as_text(table))
    if table.design.str.startswith("caravan").any():
        print("Caravan stands in for the paper's superconductivity data.")
    print(f"Means with 95% intervals. The table and figure are in {args.out}.")
    return _status(errors)


def main(arguments: list[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    if args.command == "list":
        for study in STUDIES.values():
            print(f"{study.name:19}{study.summary}")
        return 0
    try:
        return {"paper": _paper, "run": _run, "compare": _compare}[args.command](args)
    except (InputError, ImportError, OSError, re.error) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
