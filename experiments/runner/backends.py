"""Hand tasks to joblib or Dask, and yield their records as they finish."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from experiments.runner.store import Record
from experiments.runner.tasks import Task
from torch_c2st.errors import InputError, import_extra


def run_locally(tasks: list[Task], workers: int) -> Iterator[list[Record]]:
    joblib = import_extra("joblib", "experiments")
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    yield from parallel(joblib.delayed(Task.run)(task) for task in tasks)


def run_on_cluster(tasks: list[Task], address: str) -> Iterator[list[Record]]:
    """Dask reruns the tasks of a worker that dies. One that keeps doing so waits for a resume."""
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except OSError as error:
        raise InputError(f"No Dask scheduler answers at {address}. Check --scheduler.") from error
    lost = (CancelledError, OSError, distributed.client.ClosedClientError)
    with client:
        try:
            yield from _gather(tasks, client, distributed)
        except lost as error:
            raise InputError(
                f"The Dask scheduler at {address} was lost. Finished runs are stored: start it "
                "again, and repeat the command to resume."
            ) from error


def _gather(tasks: list[Task], client: Any, distributed: Any) -> Iterator[list[Record]]:
    waiting = dict(zip(client.map(Task.run, tasks, pure=False), tasks, strict=True))
    for future in distributed.as_completed(list(waiting), loop=client.loop):
        task = waiting.pop(future)
        try:
            records = future.result()
        except (distributed.KilledWorker, ImportError) as error:
            records = task.failed(error)
        future.release()
        yield records
