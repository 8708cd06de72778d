import json
from pathlib import Path

from tests.support import run_script


def test_two_gloo_processes_agree(tmp_path):
    said = run_script(Path(__file__).with_name("two_processes.py"), tmp_path, tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    assert first["untouched"] and first["metric"]["ready"] and first["lopsided"] < 0.01
    assert [look["ready"] for look in first["history"]] == [1, 1]
    assert "Shift test:" not in said
