"""Time one piece of work in a process of its own."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

# The name of a function in workloads.py, its rows a group, and its options.
Work = tuple[str, int, dict[str, Any]]


def hardware(device: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")),
        platform.processor(),
    )
    gpu = f", {torch.cuda.get_device_name(device)}" if device.startswith("cuda") else ""
    return f"{cpu}, {os.cpu_count()} cores{gpu}; torch {torch.__version__}; device {device}"


def label_of(work: Work) -> str:
    options = ("(release)" if key == "source" else str(each) for key, each in work[2].items())
    return f"{work[0]} {work[1]:,} {' '.join(options)}"[:52]


def run(
    work: Work, device: str, threads: int, python: str = sys.executable
) -> dict[str, Any] | str:
    """What `workloads.measure` found, or the last line of its error."""
    name, rows, options = work
    variables = dict.fromkeys(
        ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"),
        str(options.get("threads", threads)),
    )
    job = json.dumps([name, rows, device, threads, options])
    done = subprocess.run(
        [python, "-m", "scripts.benchmarks.workloads", job],
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        return done.stderr.strip().rpartition("\n")[2]
    return json.loads(done.stdout.splitlines()[-1])
