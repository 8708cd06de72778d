"""Time each piece of work beside what it is measured against, each in a process of its own."""

import argparse
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np

from scripts.benchmarks.timing import Work, hardware, label_of, run

_COMMAND = (
    "-m torch_c2st test experiments/data/penguins.csv --group sex --y body_mass_g --missing drop"
)
_LARGE: dict[str, Any] = {"classes": 100, "columns": 768}
_DIAGNOSIS = {"call": "diagnose_shift"}


def comparisons(fashion: str | None = None, release: str = "") -> dict[str, list[Work]]:
    """The first work of each is ours, and the times of the others are divided by its time."""
    return {
        "quadratic": [
            ("quadratic", 8000, {}),
            ("full_matrices", 8000, {}),
            ("products_alone", 8000, {}),
        ],
        "quadratic-large": [
            ("quadratic", 100_000, {}),
            ("quadratic", 100_000, {"dtype": "float64"}),
        ],
        "block": [("block", 100_000, {}), ("block", 1_000_000, {})],
        "kci": [
            ("test", 1000, {}),
            ("causal_learn", 1000, {"method": "kci"}),
        ],
        "rcit": [("test", 1000, {"method": "rcit"}), ("causal_learn", 1000, {"method": "rcit"})],
        "alibi": [("test", 500, {}), ("alibi", 500, {})],
        "scaling": [("test", rows, {"columns": 20}) for rows in (5000, 50_000, 500_000)],
        **{
            name: [(work, rows, options), (work, rows, {**options, "source": release})]
            for name, work, rows, options in (
                ("release-small", "test", 1000, {}),
                ("release", "test", 100_000, {"columns": 20}),
                ("release-large", "test", 500_000, {"columns": 20}),
                ("release-classes", "embeddings", 2000, {}),
                ("release-classes-large", "embeddings", 25_000, _LARGE),
                ("release-classes-many", "embeddings", 25_000, _LARGE | {"classes": 1000}),
                ("release-factors", "embeddings", 2000, {"classes": 0}),
                ("release-diagnosis", "embeddings", 2000, _DIAGNOSIS),
                ("release-diagnosis-large", "embeddings", 25_000, _LARGE | _DIAGNOSIS),
                ("release-callback", "looks", 5000, {}),
                ("release-scan", "two_changes", 22_000, {}),
                ("release-closed-form", "simulation", 200, {"forest": False}),
                ("release-forest", "simulation", 200, {"forest": True}),
                ("release-levels", "levels", 5000, {"count": 1000}),
            )
        },
        **{
            f"groups-{count}": [("groups", count * rows // 2, {"count": k}) for k in (2, count)]
            for count, rows in ((40, 200), (500, 100))
        },
        "levels": [("levels", 5000, {"count": count}) for count in (30, 1000, 3000)],
        "memory": [("wide_model", 4000, {}), ("clustered_pairs", 40_000, {})],
        "files": [("folders", 100_000, {"files": count}) for count in (100, 1000)],
        "gram": [("gram", rows, {"columns": 400}) for rows in (100_000, 500_000)],
        "folders": [("folders", rows, {}) for rows in (500_000, 5_000_000)],
        "dask": [("cluster", 2_000_000, {"workers": count}) for count in (2, 1)],
        "threads": [("test", 20_000, {"threads": threads}) for threads in (2, 1)],
        "neural": [
            ("test", 1000, {"method": name})
            for name in ("mmd-block", "mmd-quadratic", "gcm", "classifier")
        ],
        "scan": [("test", 50_000, {}), ("scan", 50_000, {})],
        "detector": [("batch", 2000, {"fitted": fitted}) for fitted in (True, False)],
        "metric": [("metric_update", capacity, {}) for capacity in (500, 5000)],
        "embeddings": [("embeddings", 10_000, {"classes": 0})],
        "klr": [("klr", 2000, {"exact": exact}) for exact in (False, True)],
        "start-up": [
            ("python", 0, {"arguments": arguments})
            for arguments in (
                ["-c", "import torch"],
                ["-c", "import torch_c2st"],
                ["-c", "from torch_c2st import conditional_test"],
                _COMMAND.split(),
            )
        ],
        "callback": [
            ("training", 60_000, {"watched": watched, "data": fashion}) for watched in (False, True)
        ],
    }


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(comparisons(None))}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--rounds", type=int, default=1, help="take turns so many times, and keep each side's best"
    )
    parser.add_argument(
        "--alibi-python", default=sys.executable, help="an environment with alibi-detect"
    )
    parser.add_argument("--fashion", help="a folder with the full Fashion-MNIST")
    parser.add_argument("--release", default="cef2f2b", help="the commit to compare with")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="release-") as folder:
        if not args.names or any(name.startswith("release") for name in args.names):
            archive = subprocess.run(
                ["git", "archive", args.release, "torch_c2st"], capture_output=True, check=True
            )
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        table = comparisons(args.fashion, folder)
        if unknown := set(args.names) - set(table):
            parser.error(f"no such comparison: {', '.join(unknown)}")
        report(table, args)


def _run(work: Work, args: argparse.Namespace) -> dict[str, Any] | str:
    python = args.alibi_python if work[0] == "alibi" else sys.executable
    return run(work, args.device, args.threads, python)


def report(table: dict[str, list[Work]], args: argparse.Namespace) -> None:
    print(f"{hardware(args.device)}; {args.threads} thread(s)")
    for name in args.names or table:
        print(f"\n{name}")
        ours = None
        rounds = [[_run(work, args) for work in table[name]] for _ in range(args.rounds)]
        for work, *tries in zip(table[name], *rounds, strict=True):
            label = label_of(work)
            found = min(tries, key=lambda each: 0 if isinstance(each, str) else each["seconds"])
            if isinstance(found, str):
                print(f"  {label:52} not measured: {found}", flush=True)
                continue
            ours = ours or found
            ratio = found["seconds"] / ours["seconds"]
            line = f"  {label:52} {found['seconds']:9.3f} s {ratio:8.2f}x"
            line += f" {found['cpu']:9.3f} s of CPU"
            line += f" {found['gib']:6.2f} GiB, {found['repeats']} repeats"
            if (
                name in ("quadratic", "quadratic-large", "klr")
                and found is not ours
                and found["value"]
            ):
                gap = (
                    np.abs(np.subtract(found["value"], ours["value"])).max()
                    / np.abs(found["value"]).max()
                )
                line += f", values differ by {gap:.1e}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
