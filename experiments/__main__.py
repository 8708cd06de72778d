"""List the studies, or run one: python -m experiments run NAME [--quick]."""

import argparse
import re
import sys
from pathlib import Path

from tqdm import tqdm

from experiments import datasets
from experiments.runner import backends, summary, tasks
from experiments.runner.store import open_store
from experiments.studies import STUDIES
from experiments.studies.base import Options
from torch_c2st.data.sample import choose_device
from torch_c2st.errors import InputError, require, require_choice, require_count, require_share


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name every study")
    run = commands.add_parser("run", help="run a study, or resume it").add_argument
    run("study")
    run("--quick", action="store_true", help="the smallest size, small forests, 5 repetitions")
    run("--repetitions", type=int, help="for each cell (default: the study's own)")
    run("--changed-repetitions", type=int, help="for cells with a change (default: the same)")
    run("--sizes", type=int, nargs="+", default=[], help="rows a group")
    run("--only", default="", help="a regular expression on 'DESIGN CONTENDER'")
    run("--alpha", type=float, default=0.05, help="the level for the table; needs no rerun")
    run("--seed", type=int, default=0)
    run("--device", default="cpu", help="'cuda' spreads the workers over all GPUs")
    run("--workers", type=int, help="default: one for each GPU in use, or else for each core")
    run("--scheduler", help="the address of a Dask scheduler, in place of local workers")
    run("--superconductivity", help="the path of UCI's train.csv; without it Caravan stands in")
    run("--out", type=Path, default=Path("results"))
    return parser


def _run(args: argparse.Namespace) -> int:
    require_choice("study", args.study, STUDIES)
    study = STUDIES[args.study]
    null = (
        args.repetitions if args.repetitions is not None else 5 if args.quick else study.repetitions
    )
    counts = {
        False: null,
        True: null if args.changed_repetitions is None else args.changed_repetitions,
    }
    require_count("--repetitions", min(counts.values()), 1)
    args.workers = tasks.default_workers(args.device) if args.workers is None else args.workers
    require_count("--workers", args.workers, 1)
    require_share("--alpha", args.alpha)
    if not args.scheduler:
        choose_device(args.device, [])
    if args.superconductivity:
        datasets.superconductivity(args.superconductivity)
    context = tasks.Context(args.seed, args.device, args.superconductivity)
    wanted = study.cells(Options(args.quick, tuple(args.sizes), args.superconductivity))
    wanted = [cell for cell in wanted if re.search(args.only, f"{cell.design} {cell.label}")]
    require(bool(wanted), f"--only {args.only!r} matches no cell of {study.name}.")

    with open_store(args.out / f"{study.name}.jsonl") as store:
        cells = tasks.register(wanted, context, store)
        todo = tasks.pending(cells, counts, context, store)
        if todo:
            finished = (
                backends.run_on_cluster(todo, args.scheduler)
                if args.scheduler
                else backends.run_locally(todo, args.workers)
            )
            for records in tqdm(finished, study.name, len(todo), disable=None):
                store.append(records)
        table = summary.tabulate(cells, counts, store, args.alpha)
        errors = [
            run["error"]
            for (key, k), run in store.runs.items()
            if "error" in run and key in cells and k < counts[cells[key].changed]
        ]

    table.to_csv(args.out / f"{study.name}.csv", index=False)
    measure = "seconds" if study.name == "cost" else table.measure[0]
    summary.draw(table, measure, args.alpha, args.out / f"{study.name}.png")
    print(summary.as_text(table))
    if table.design.str.startswith("caravan").any():
        print("Caravan stands in for the paper's superconductivity data.")
    print(f"Means with 95% intervals. The table and figure are in {args.out}.")
    if errors:
        print(f"{len(errors)} runs failed. The first: {errors[0]}", file=sys.stderr)
    return int(bool(errors))


def main(arguments: list[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    if args.command == "list":
        for study in STUDIES.values():
            print(f"{study.name:19}{study.summary}")
        return 0
    try:
        return _run(args)
    except (InputError, ImportError, OSError, re.error) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
