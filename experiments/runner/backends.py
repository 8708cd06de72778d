"""Hand tasks to joblib or Dask, and yield their records as they finish."""

from collections.abc import Iterator

from experiments.runner.store import Record
from experiments.runner.tasks import Task
from torch_c2st.errors import InputError, import_extra


def run_locally(tasks: list[Task], workers: int) -> Iterator[list[Record]]:
    joblib = import_extra("joblib", "experiments")
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    yield from parallel(joblib.delayed(Task.run)(task) for task in tasks)


def run_on_cluster(tasks: list[Task], address: str) -> Iterator[list[Record]]:
    """Dask reruns the tasks of a worker that dies. One that keeps killing workers is a failure."""
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except OSError as error:
        raise InputError(f"No Dask scheduler answers at {address}. Check --scheduler.") from error
    with client:
        waiting = dict(zip(client.map(Task.run, tasks, pure=False), tasks, strict=True))
        for future in distributed.as_completed(list(waiting), loop=client.loop):
            task = waiting.pop(future)
            try:
                records = future.result()
            except distributed.KilledWorker as error:
                records = task.failed(error)
            future.release()
            yield records
