"""A task draws one data set and runs its contenders. Seeds come from identities alone."""

import hashlib
import json
import math
import multiprocessing
import os
import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from experiments.designs.catalogue import designs
from experiments.runner.store import Record, Store
from experiments.studies.base import Cell
from torch_c2st import __version__
from torch_c2st.methods.base import describe

_ONE_AT_A_TIME = threading.Lock()
# These speak of the machine, not of the method, so a resumed study tries them again.
_PASSING = ("KilledWorker:", "ImportError:", "ModuleNotFoundError:")


@dataclass(frozen=True)
class Context:
    """The settings that all of a run's cells share."""

    seed: int = 0
    device: str = "cpu"
    superconductivity: str | None = None
    embeddings: str | None = None

    def settings(self) -> Record:
        files = [
            Path(path).read_bytes() for path in (self.superconductivity, self.embeddings) if path
        ]
        data = hashlib.sha256(b"".join(files)).hexdigest() if files else None
        return {
            "seed": self.seed,
            "device": self.device.partition(":")[0],
            "data": data,
            "version": __version__,
        }


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def register(cells: list[Cell], context: Context, store: Store) -> dict[str, Cell]:
    """Key each cell by all its settings, so that results of different settings never mix."""
    shared = context.settings()
    records = [{"type": "cell", **shared, "cell": describe(cell)} for cell in cells]
    keys = [_digest(record) for record in records]
    store.append(
        [{"key": k, **r} for k, r in zip(keys, records, strict=True) if k not in store.cells]
    )
    return dict(zip(keys, cells, strict=True))


@dataclass(frozen=True)
class Task:
    cells: dict[str, Cell]
    repetition: int
    context: Context

    def failed(self, error: BaseException) -> list[Record]:
        return [self._record(key, 0.0, **_failure(error)) for key in self.cells]

    def _record(self, key: str, seconds: float, **outcome: Any) -> Record:
        return {
            "type": "run",
            "key": key,
            "repetition": self.repetition,
            "seconds": round(seconds, 4),
            **outcome,
        }

    def run(self) -> list[Record]:
        """A worker's threads take turns, since its global generators and settings are shared."""
        with _ONE_AT_A_TIME:
            return self._run()

    def _run(self) -> list[Record]:
        torch.set_num_threads(1)
        cell = next(iter(self.cells.values()))
        seed = (
            int(
                _digest([self.context.seed, cell.design, cell.rows, cell.changed, self.repetition]),
                16,
            )
            >> 1
        )
        try:
            design = designs(self.context.superconductivity, self.context.embeddings)[cell.design]
            draw = design(np.random.default_rng(seed), cell.rows, cell.changed)
        except Exception as error:
            return self.failed(error)
        records = []
        for key, cell in self.cells.items():
            start, outcome = time.perf_counter(), dict[str, Any]()
            try:
                values = cell.contender(draw, seed, worker_device(self.context.device))
                if not all(map(math.isfinite, values.values())):
                    raise ValueError(f"a value is not finite: {values}")
                outcome["values"] = values
            except Exception as error:
                outcome = _failure(error)
            records.append(self._record(key, time.perf_counter() - start, **outcome))
        return records


def _failure(error: BaseException) -> Record:
    """Memory comes and goes with other work, so a run that lacked it is tried again on resume."""
    lacked_memory = isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        # Torch's CPU allocator has no error type of its own.
        isinstance(error, RuntimeError) and "allocate memory" in str(error)
    )
    return {"error": f"{type(error).__name__}: {error}"} | (
        {"retry": True} if lacked_memory else {}
    )


def default_workers(device: str) -> int:
    """One worker for each GPU in use, since they would share its memory, or else for each core."""
    if device == "cuda":
        return max(1, torch.cuda.device_count())
    return (os.cpu_count() or 1) if device == "cpu" else 1


def worker_device(device: str) -> str:
    """Spread plain "cuda" over the GPUs: joblib numbers its workers in their names."""
    if device != "cuda" or torch.cuda.device_count() < 2:
        return device
    number = multiprocessing.current_process().name.rpartition("-")[2]
    return f"cuda:{(int(number) if number.isdigit() else os.getpid()) % torch.cuda.device_count()}"


def pending(
    cells: dict[str, Cell], counts: dict[bool, int], context: Context, store: Store
) -> list[Task]:
    """The missing repetitions, earliest first, so that a run cut short is still balanced."""
    grouped: dict[tuple[int, str, int, bool], dict[str, Cell]] = defaultdict(dict)
    for key, cell in cells.items():
        for repetition in range(counts[cell.changed]):
            run = store.runs.get((key, repetition))
            if run is None or run.get("retry") or run.get("error", "").startswith(_PASSING):
                grouped[repetition, cell.design, cell.rows, cell.changed][key] = cell
    return [Task(grouped[place], place[0], context) for place in sorted(grouped)]
