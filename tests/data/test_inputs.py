import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from tests.support import linear, true_ratio
from torch_c2st.data.tables.table import from_days, to_days
from torch_c2st.methods import METHODS

DATA = linear(rows=80, change=0.4)
X1, Y1, X2, Y2 = DATA


def frames():
    return [
        pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "kind": np.where(x[:, 1] > 0, "up", "down")})
        for x in (X1, X2)
    ]


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter_to_any_method(method):
    rescaled = c2st.conditional_test(
        X1 * [1e6, 1] + 1e9, Y1 / 1000, X2 * [1e6, 1] + 1e9, Y2 / 1000, method=method
    )
    assert rescaled.pvalue == pytest.approx(
        c2st.conditional_test(*DATA, method=method).pvalue, abs=0.01
    )


AWKWARD = {
    "constant X": lambda x, y, k: (np.ones_like(x), y),
    "constant column": lambda x, y, k: (np.c_[x, np.full(len(x), 0.1)], y),
    "constant Y": lambda x, y, k: (x, 0 * y),
    "duplicates": lambda x, y, k: (x[:20].repeat(3, 0), y[:20].repeat(3)),
    "ties": lambda x, y, k: (x.round(), y > 0),
    "lonely level": lambda x, y, k: (np.where(x[:, 0] > 1, f"only {k}", "both"), y),
    "half": lambda x, y, k: (torch.tensor(x).half(), torch.tensor(y).bfloat16()),
    "fewest rows": lambda x, y, k: (x[:20], y[:20]),
    "outlier": lambda x, y, k: (np.r_[x, [[1e30, 0]]], np.r_[y, 1e30 * k]),
    "wider than long": lambda x, y, k: (np.sin(x @ np.arange(600).reshape(2, 300)), y),
}


@pytest.mark.parametrize(
    "method", [name for name in METHODS if name not in ("doubly-robust", "cged", "mmd-linear")]
)
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_is_ordinary(case, method):
    result = c2st.conditional_test(
        *AWKWARD[case](X1, Y1, 1), *AWKWARD[case](X2, Y2, 2), method=method
    )
    assert 0 < result.pvalue <= 1 and "NaN" not in result.to_json()
    assert "not finite" not in str(result)


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_can_be_diagnosed(case):
    report = c2st.diagnose_shift(*AWKWARD[case](X1, Y1, 1), *AWKWARD[case](X2, Y2 + 2, 2))
    assert c2st.ShiftReport.from_json(report.to_json()) == report


def with_gap():
    one, two = frames()
    two.loc[7, "b"] = np.inf
    return one, Y1, two, Y2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_gap(), {}, "x2.*'b'.*row 7.*missing=\"drop\""),
        ((X1, Y1[1:], X2, Y2), {}, "x1 has 80 rows but y1 has 79"),
        ((X1, Y1, X2[:, :1], Y2), {}, "columns differ"),
        ((frames()[0], Y1, frames()[1].rename(columns={"a": "A"}), Y2), {}, "lacks 'a'"),
        ((X1[:5], Y1[:5], X2, Y2), {}, "Group 1 has too few rows"),
        (([], [], X2, Y2), {}, "x1 has no rows"),
        ((X1, [*Y1[:-1], "oops"], X2, Y2), {}, "row 79 holds 'oops'"),
        ((X1, np.where(Y1 > 0, "up", "down"), X2, Y2), {}, "holds numbers, but in y1 row 0"),
        ((X1, Y1, None, Y2), {}, "x2 is None"),
        (("old.csv", Y1, X2, Y2), {}, "x1 is a str"),
        (([[1, 2], [3]], Y1, X2, Y2), {}, "differ in length"),
        ((X1 * 1j, Y1, X2, Y2), {}, "complex"),
        (DATA, {"method": "mmd-quadratc"}, "Did you mean 'mmd-quadratic'"),
        (DATA, {"alpha": 5}, "alpha"),
        (DATA, {"seed": 0.5}, "seed"),
        (DATA, {"missing": "omit"}, "missing"),
        (DATA, {"device": "gpu"}, "device"),
        (DATA, {"clusters": (range(80), range(3))}, "group 2's 80 rows"),
        (DATA, {"clusters": (range(80), [0] * 80)}, "too few clusters"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.conditional_test(*data, **options)


def test_gaps_can_be_dropped_or_kept():
    dropped, kept = (c2st.conditional_test(*with_gap(), missing=how) for how in ("drop", "keep"))
    assert (dropped.diagnostics["rows"], kept.diagnostics["rows"]) == ([80, 79], [80, 80])
    assert "Dropped 1 of 80 rows of group 2" in dropped.warnings[0]


def test_weights_follow_the_rows_of_x2():
    gappy = X2.copy()
    gappy[3] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 of 80"):
        weights = c2st.importance_weights(X1, gappy, ratio=true_ratio, missing="drop")
    torch.testing.assert_close(weights, true_ratio(torch.tensor(gappy)).nan_to_num().float())


def test_sorted_rows_are_shuffled_before_splitting():
    x1, y1, x2, y2 = linear(rows=600)
    one, two = x1[:, 0].argsort(), (-x2[:, 0]).argsort()
    assert (
        c2st.conditional_test(x1[one], y1[one], x2[two], y2[two], method="mmd-quadratic").pvalue
        > 0.001
    )


def test_dates_beyond_nanoseconds_and_gaps_become_days():
    dates = np.array(["9999-12-31", "1600-01-01T12:00", "NaT"], "datetime64[s]")
    days = to_days(pd.Series(dates))
    np.testing.assert_array_equal(days, [2_932_896, -135_139.5, np.nan])
    np.testing.assert_array_equal(from_days(days), dates)
