"""Time this machine's accelerator beside its CPU, and then run the device tests."""

import argparse
import importlib.util
import os
import subprocess
import sys
import time

import torch

from scripts.benchmarks.timing import Work, hardware, run

JOBS: dict[str, Work] = {
    "Quadratic MMD, 300 draws, 20,000 rows a group": ("quadratic", 20_000, {}),
    "Accuracy statistic and training, 10,000 a group": ("accuracy", 10_000, {}),
    "Default test, 50,000 embeddings of 768 columns": (
        "embeddings",
        25_000,
        {"classes": 100, "columns": 768},
    ),
    "Default test, 1,000 rows a group of 10 columns": ("test", 1000, {}),
}
TESTS = "tests/test_devices.py", "tests/test_cuda.py"


def time_jobs(device: str, threads: int) -> bool:
    """Print a line as each job ends, so that a run that is cut short still gives figures."""
    print(f"{hardware(device)}; {threads} thread(s)\n")
    print(f"{'work':50}{'cpu':>10}{device:>10}{'speed-up':>10}{'GiB':>7}", flush=True)
    timed = True
    for title, work in JOBS.items():
        fast, host = run(work, device, threads), run(work, "cpu", threads)
        if isinstance(fast, str) or isinstance(host, str):
            timed, line = False, f" failed: {fast if isinstance(fast, str) else host}"
        else:
            one, two = host["seconds"], fast["seconds"]
            line = f"{one:9.3f}s{two:9.3f}s{one / two:9.1f}x{fast['gib']:7.2f}"
        print(f"{title:50}{line}", flush=True)
    return timed


def run_tests() -> bool:
    if not importlib.util.find_spec("pytest"):
        print("The device tests need pytest, which this Python lacks.")
        return False
    workers = ["-n", "auto", "--maxprocesses", "4"] if importlib.util.find_spec("xdist") else []
    command = [sys.executable, "-m", "pytest", "-q", "-rfs", *workers, *TESTS]
    return subprocess.run(command, env={**os.environ, "OMP_NUM_THREADS": "1"}).returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser("scripts/check-gpu", description=__doc__)
    parser.add_argument("--device", default=torch.accelerator.current_accelerator(True))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    args = parser.parse_args()
    if args.device is None:
        parser.error("torch sees no accelerator. Check the driver, and torch's build.")
    start = time.perf_counter()
    timed, passed = time_jobs(str(args.device), args.threads), run_tests()
    print(f"The device tests {'passed' if passed else 'failed'}.", end=" ")
    print(f"It all took {time.perf_counter() - start:.0f} s.")
    sys.exit(not (timed and passed))


if __name__ == "__main__":
    main()
