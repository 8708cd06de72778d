import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT


def test_two_gloo_processes_agree(tmp_path):
    script = Path(__file__).with_name("two_processes.py")
    done = subprocess.run(
        [sys.executable, script, tmp_path],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    assert first["untouched"] and first["metric"]["ready"] and first["lopsided"] < 0.01
    assert [look["ready"] for look in first["history"]] == [1, 1]
    assert "Shift test:" not in done.stderr
