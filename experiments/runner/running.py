"""Run the repetitions that a study's store lacks, and summarise them."""

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from experiments.runner import backends, summary, tasks
from experiments.runner.store import open_store
from experiments.studies.base import Cell, Options, Study
from torch_c2st.errors import require


def matching(cells: list[Cell], pattern: str) -> list[Cell]:
    return [cell for cell in cells if re.search(pattern, f"{cell.design} {cell.label}")]


@dataclass(frozen=True)
class Runner:
    """Where the work runs and where it is stored. A `scheduler` replaces the local workers."""

    context: tasks.Context
    out: Path
    workers: int
    scheduler: str | None = None
    alpha: float = 0.05

    def run(
        self, study: Study, options: Options, only: str, counts: dict[bool, int]
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table of the cells that match `only`, and the errors of their failed runs."""
        wanted = matching(study.cells(options), only)
        require(bool(wanted), f"--only {only!r} matches no cell of {study.name}.")
        with open_store(self.out / f"{study.name}.jsonl") as store:
            cells = tasks.register(wanted, self.context, store)
            if todo := tasks.pending(cells, counts, self.context, store):
                finished = (
                    backends.run_on_cluster(todo, self.scheduler)
                    if self.scheduler
                    else backends.run_locally(todo, self.workers)
                )
                for records in tqdm(finished, study.name, len(todo), disable=None):
                    store.append(records)
            errors = [
                run["error"]
                for (key, k), run in store.runs.items()
                if "error" in run and key in cells and k < counts[cells[key].changed]
            ]
            return summary.tabulate(cells, counts, store, self.alpha), errors
