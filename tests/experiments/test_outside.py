"""Someone else's test, on our cases."""

import pytest

from experiments.__main__ import main
from tests.support import ROOT


def compare(function, folder, *more):
    options = ["--workers", "1", "--out", str(folder), "--repetitions", "4", "--sizes", "100"]
    return main(["compare", function, "--only", "^(S1B|wages|vector) ", *options, *more])


def rows(capsys):
    return {line.split()[0]: line.split()[-4:] for line in capsys.readouterr().out.splitlines()}


def test_a_test_that_takes_only_some_cases_is_scored_on_those(tmp_path, capsys):
    assert compare(f"{ROOT}/examples/chow_test.py:pvalue", tmp_path) == 0
    found = rows(capsys)
    assert found["vector"][1::2] == ["failed"] * 2 and "failed" not in found["wages"]
    mean = (float(found["S1B"][3]) + float(found["wages"][3])) / 2
    assert float(found["mean"][3]) == pytest.approx(mean)


def test_frames_arrive_as_they_are_on_request(tmp_path, capsys):
    file = tmp_path / "mine.py"
    file.write_text("def test(x1, y1, x2, y2):\n    return 0 if hasattr(x1, 'columns') else 1\n")
    for flags, rate in (([], "0.000"), (["--raw"], "1.000")):
        assert compare(f"{file}:test", tmp_path, *flags) == 0
        assert rows(capsys)["wages"][1::2] == [rate] * 2


@pytest.mark.parametrize(("study", "only"), [("modules", "noisy-copy"), ("remedies", "dearer")])
def test_studies_that_seed_other_libraries_take_the_runners_long_seeds(tmp_path, study, only):
    options = ["--workers", "1", "--out", str(tmp_path), "--repetitions", "1", "--sizes", "400"]
    assert main(["run", study, "--only", only, *options]) == 0


@pytest.mark.parametrize("name", ["pvalue", "absent.py:test", "math:pi"])
def test_what_is_no_function_is_refused(tmp_path, capsys, name):
    assert compare(name, tmp_path) == 2 and "FILE.py:FUNCTION" in capsys.readouterr().err
