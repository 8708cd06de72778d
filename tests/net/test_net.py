"""The recorded verdicts still hold.

The figures are for `python -m tests.net` to compare. Another CPU rounds differently, which moves
their third digit and reorders rows that nearly tie, so no test rests on them.
"""

import pytest

from tests.net import records
from tests.net.answers import differences, shortened
from tests.net.cases import CASES

VERDICTS = ("reject", "action", "cause", "mechanism", "alarm", "status", "classes", "types")


def verdicts(answer):
    if not isinstance(answer, dict):
        return {}
    found = {"refused": "refused" in answer}
    for key, value in answer.items():
        if key in VERDICTS:
            found[key] = value
        elif isinstance(value, dict):
            found[key] = verdicts(value)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_verdicts_are_those_on_record(name):
    before, now = verdicts(records.recorded(name)), verdicts(records.answer(name))
    changed = [line for line in differences(before, now, 0.01) if ": is new" not in line]
    assert not changed, f"If that is meant, run python -m tests.net --record {name}"


def test_each_case_has_a_record_and_each_record_a_case():
    assert {path.stem for path in records.FOLDER.iterdir()} == set(CASES)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ({"p": 0.50001, "text": ["Up by 1.24, in 30 rows."]}, []),
        ({"p": 0.6, "text": ["Up by 1.23, in 30 rows."]}, ["p: 0.5 -> 0.6"]),
        ({"text": ["Up by 1.23, in 30 rows."]}, ["p: is gone, and was 0.5"]),
        (
            {"p": 0.5, "text": ["Up by 1.23, in 31 rows."]},
            ["text - Up by 1.23, in 30 rows.", "text + Up by 1.23, in 31 rows."],
        ),
    ],
)
def test_only_rounding_is_no_difference(new, expected):
    old = {"p": 0.5, "text": ["Up by 1.23, in 30 rows."]}
    assert list(differences(old, new, 0.002)) == expected


def test_a_change_deep_in_a_long_list_shows():
    old = [1.0] * 50
    assert list(differences(shortened(old), shortened([*old[1:], 2.0]), 0.002))
