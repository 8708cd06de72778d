"""Y is read in one way: its kind, its classes, its rows with no label, and a model's outputs."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax

import torch_c2st as c2st
from torch_c2st.data.sample import prepare
from torch_c2st.data.tables.table import Table

NAMES = np.array(["ash", "elm", "fir", "oak"])


def classes(seed, count=4, rows=300):
    rng = np.random.default_rng(seed)
    y = rng.integers(count, size=rows)
    return rng.normal(2.5 * np.eye(4)[y]), y


def read(*groups, **options):
    return prepare(groups, seed=0, **options)[0]


def amounts(rng, kind):
    x = rng.normal(size=(300, 3))
    score = x.sum(1) + rng.normal(size=300)
    return x, {
        "counts": rng.poisson(np.exp(0.5 * x[:, 0])),
        "stars": 1 + np.digitize(score, [-2, -0.6, 0.6, 2]),
        "spread": np.digitize(np.exp(x[:, 0]) * rng.normal(size=300), [-1, -0.2, 0.2, 1]),
        "noise": rng.integers(5, size=300),
        "prices": np.round(1000 + 100 * score),
    }[kind]


@pytest.mark.parametrize("kind", ["counts", "stars", "spread", "noise", "prices"])
def test_whole_amounts_stay_numbers(kind):
    draws = map(np.random.default_rng, range(10))
    assert {read(amounts(rng, kind), amounts(rng, kind)).target.kind for rng in draws} == {
        "numbers"
    }


def test_numbers_that_x_does_not_order_are_classes():
    targets = [read(classes(k), classes(k + 50)).target for k in range(10)]
    assert all(each.guessed and each.classes == [0, 1, 2, 3] for each in targets)
    assert read(classes(0), classes(1), types={"y": "number"}).target.kind == "numbers"


def test_grades_keep_their_order_unless_they_are_called_classes():
    order = ["low", "mid", "high", "top"]
    groups = [(x, pd.Categorical.from_codes(y, order, True)) for x, y in map(classes, (0, 1))]
    assert (read(*groups).target.kind, read(*groups).target.classes) == ("grades", order)
    assert read(*groups, types={"y": "category"}).target.kind == "classes"


def test_the_range_leaves_out_markers():
    x, y = amounts(np.random.default_rng(0), "stars")
    target = read((x, y), (x, np.where(np.arange(300) < 30, -1, y))).target
    assert (target.low, target.high) == ([1], [5])


@pytest.mark.parametrize(("count", "marker"), [(2, -100), (4, -100), (4, "unlabeled"), (2, "")])
def test_a_sure_marker_is_dropped_from_every_group(count, marker):
    groups = []
    for x, y in (classes(0, count), classes(1, count)):
        y = y if marker == -100 else NAMES[y].astype(object)
        y[:50] = marker
        groups.append((x, y))
    sample = read(*groups)
    assert sample.sizes == (250, 250) and len(sample.target.classes) == count
    assert int((sample.origin % 300).min()) == 50


@pytest.mark.parametrize(("count", "old"), [(4, 50), (2, 0)])
def test_a_marker_that_may_be_a_class_is_refused(count, old):
    (x1, y1), (x2, y2) = classes(0, count), classes(1, count)
    y1[:old], y2[:50] = -1, -1
    with pytest.raises(c2st.InputError, match='missing="drop".*another name'):
        read((x1, y1), (x2, y2))
    assert read((x1, y1), (x2, y2), missing="drop").sizes == (300 - old, 250)


def test_minus_one_and_minus_a_hundred_can_be_values():
    x, y = classes(0, 3)
    for values in ([-1, 0, 1], [-100, 0, 100], [-100, -50, 0]):
        assert read(*[(x, np.array(values)[y])] * 2).sizes == (300, 300)


@pytest.mark.parametrize(
    ("shift", "types", "dropped"), [(9, None, 30), (0, {"y": "number"}, 0), (9, {"y": "number"}, 0)]
)
@pytest.mark.parametrize("digits", [0, 3])
def test_minus_a_hundred_among_amounts_is_read_alike_first_and_later(shift, types, dropped, digits):
    x = np.random.default_rng(0).normal(size=(300, 2))
    y = (20 * (x[:, 0] + shift)).round(digits)
    marked = np.where(np.arange(300) < 30, -100, y)
    assert read((x, y), (x, marked), types=types).sizes == (300, 300 - dropped)
    later = read((x, y), types=types).y.schema.table(marked, "y", "raise")
    assert later.incomplete.sum() == dropped


def test_minus_one_among_the_counts_of_one_group_is_refused():
    x = np.random.default_rng(0).normal(size=(300, 2))
    y = np.digitize(x[:, 0], np.linspace(-1, 2, 7))
    with pytest.raises(c2st.InputError, match="write -100 in its place.*'number'"):
        read((x, y), (x, y - 1))
    assert read((x, y), (x, y - 1), types={"y": "number"}).sizes == (300, 300)


def test_two_spellings_in_one_group_are_two_classes_or_refused():
    (x1, y1), (x2, y2), alleles = classes(0), classes(1), np.array(["A", "a", "B", "b"])
    assert read((x1, alleles[y1]), (x2, alleles[y2])).target.classes == ["A", "B", "a", "b"]
    with pytest.raises(c2st.InputError, match="spell them alike"):
        read((x1, np.char.upper(alleles)[y1]), (x2, alleles[y2]))


def test_x_and_y_in_types_are_the_arguments():
    (x1, y1), (x2, y2) = classes(0), classes(1)
    x1, x2 = (pd.DataFrame(x, columns=list("wxyz")) for x in (x1, x2))
    assert not read((x1, y1), (x2, y2), types={"y": "category"}).x.levels
    with pytest.raises(c2st.InputError, match="all of X, or only its column"):
        read((x1, y1), (x2, y2), types={"x": "category"})


def test_a_repeating_index_beside_a_fresh_one_is_paired_by_position():
    x, y = classes(0)
    group = pd.DataFrame(x, index=np.arange(300) % 150), pd.Series(y)
    assert read(group, group).sizes == (300, 300)


def test_ids_of_pairs_in_another_order_are_refused():
    x, y = classes(0)
    x, ids = pd.DataFrame(x), pd.Series(np.arange(300))
    with pytest.raises(c2st.InputError, match="x2 and pairs2 have the same index"):
        c2st.conditional_test(x, y, x, y, pairs=(ids, ids[::-1]))


def test_a_class_that_the_model_lacks_is_an_error_of_the_model():
    (x1, y1), (x2, y2) = classes(0, 3), classes(1)
    # The model has as many columns as Y has classes, but not the same ones.
    columns = ["yew", "fir", "elm", "ash"]
    guesses = [
        pd.DataFrame(softmax(np.c_[np.full(300, -9), x[:, 2::-1]], 1), columns=columns)
        for x in (x1, x2)
    ]
    sample = read((x1, NAMES[y1]), (x2, NAMES[y2]), predictions=guesses)
    wrong = np.r_[x1[:, :3].argmax(1) != y1, x2[:, :3].argmax(1) != y2]
    assert (sample.loss.original[:, 0].numpy() == wrong[sample.origin]).all()


def test_one_column_of_logits_is_refused_by_the_diagnosis():
    (x1, y1), (x2, y2) = classes(0, 2), classes(1, 2)
    with pytest.raises(c2st.InputError, match="sigmoid to logits"):
        c2st.diagnose_shift(x1, y1, x2, y2, predictions=(x1[:, 1], x2[:, 1]))


def test_a_row_of_count_zero_needs_no_values():
    x, y = classes(0)
    counts = np.arange(300) % 2
    blank = np.where(counts[:, None], x, np.nan), np.where(counts, NAMES[y], "none").astype(object)
    sample = read(blank, (x, NAMES[y]), counts=(torch.tensor(counts).bfloat16(), None))
    assert sample.sizes == (150, 300) and sample.target.classes == NAMES.tolist()


def table(seed):
    x, y = classes(seed)
    frame = pd.DataFrame({"tree": NAMES[y], "height": x[:, 0], "age": x[:, 1]})
    frame["planted"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(300), "D")
    frame.loc[::7, "age"] = np.nan
    return frame


def test_later_rows_are_read_as_the_first_were():
    sample = read((table(0), None), labelled=False, missing="keep")
    schema = sample.x.schema
    again = table(0).iloc[sample.origin.numpy(), ::-1].assign(tree=lambda f: f.tree.str.upper())
    later = schema.table(again, "x", "keep")
    assert isinstance(later, Table) and not schema.unfamiliar(later).any()
    numeric, _, codes = schema.encode(later)
    assert torch.equal(numeric, sample.x.numeric) and torch.equal(codes, sample.x.codes)


def test_a_users_function_gets_the_users_columns():
    sample = read((table(0), None), labelled=False, missing="keep")
    given = table(0).iloc[sample.origin.numpy()].reset_index(drop=True)
    pd.testing.assert_frame_equal(sample.x.as_given(), given, check_dtype=False)


def test_a_column_of_sentences_is_text():
    rng = np.random.default_rng(0)
    x, y = classes(0)
    notes = [" ".join([*rng.choice(list("abcdefgh"), 6), name]) for name in NAMES[y]]
    frame = pd.DataFrame({"note": notes, "size": x[:, 0]})
    parts = {"note": notes, "size": x[:, 0]}
    one, two = (read((each, None), labelled=False).x for each in (frame, parts))
    assert not one.levels and torch.equal(one.numeric, two.numeric)


def test_a_remedy_warns_of_a_level_that_it_never_saw():
    old, new = (table(k).drop(columns=["age", "planted"]) for k in (0, 1))
    remedy = c2st.adapt(old[["tree"]], old.height, new[["tree"]], new.height)
    with pytest.warns(UserWarning, match="not fitted on"):
        remedy(pd.DataFrame({"tree": ["yew"]}))


def test_adapt_scores_only_the_new_rows_that_have_a_label():
    (x1, y1), (x2, y2) = classes(0), classes(1)
    some = np.where(np.arange(300) < 100, NAMES[y2].astype(object), None)
    remedy = c2st.adapt(x1, NAMES[y1], x2, some)
    assert remedy.to_dict()["diagnostics"] == {"rows": [300, 100], "unlabelled_rows": 200}
    assert remedy.classes == sorted(NAMES)


def test_a_retrained_model_gets_its_columns_in_one_order():
    old, new = (pd.DataFrame(classes(k)[0], columns=list("abcd")) for k in (0, 1))
    seen = []

    def predict(x):
        seen.append(list(x))
        return x.a

    def fit(x, y, weights):
        seen.append(list(x))
        return predict

    backwards = new[list("dcba")]
    c2st.adapt(old, old.a + old.b, backwards, new.a + new.b, fit=fit)(backwards)
    assert len(seen) > 4 and all(each == list("abcd") for each in seen)


@pytest.mark.parametrize("values", [np.arange(2, 6), np.array([0.5, 20, 150.25, 300])])
def test_a_lone_minus_a_hundred_is_no_value(values):
    (x1, y1), (x2, y2) = classes(0), classes(1)
    masked = np.where(np.arange(300) < 30, -100, values[y2])
    assert read((x1, values[y1]), (x2, masked)).sizes == (300, 270)


@pytest.mark.parametrize(("labels", "marker"), [(np.arange(4), "unlabeled"), (NAMES, -1)])
def test_a_marker_may_be_of_another_type_than_the_classes(labels, marker):
    (x1, y1), (x2, y2) = classes(0), classes(1)
    masked = labels[y2].astype(object)
    masked[:30] = marker
    sample = read((x1, labels[y1]), (x2, masked))
    assert sample.sizes == (300, 270) and sample.target.classes == labels.tolist()
    assert len(sample.notes) == 1


def test_predicted_labels_are_matched_as_the_classes_are():
    (x1, y1), (x2, y2), upper = classes(0), classes(1), np.char.upper(NAMES)
    guesses = NAMES[x1.argmax(1)], upper[x2.argmax(1)]
    sample = read((x1, NAMES[y1]), (x2, upper[y2]), predictions=guesses)
    wrong = np.r_[x1.argmax(1) != y1, x2.argmax(1) != y2]
    assert (sample.loss.original[:, 0].numpy() == wrong[sample.origin]).all()


@pytest.mark.parametrize("name", [0, "model_0"])
def test_a_number_in_a_lone_columns_name_need_not_be_its_class(name):
    groups = classes(0, 2), classes(1, 2)
    guesses = [pd.DataFrame({name: softmax(2.5 * x[:, :2], 1)[:, 1]}) for x, _ in groups]
    assert read(*groups, predictions=guesses).loss.original.mean() < 0.1


def test_dates_meet_the_same_dates_as_text():
    old, new = (table(k)[["planted"]] for k in (0, 1))
    one, two = (read((old, None), (each, None), labelled=False) for each in (new, new.astype(str)))
    assert torch.equal(one.x.original, two.x.original)


def test_later_labels_must_name_their_classes_as_the_first_did():
    x, y = classes(0)
    for first, later in ((y, NAMES[y]), (NAMES[y], y)):
        with pytest.raises(c2st.InputError, match="Name the classes in the same way"):
            read((x, first)).y.schema.table(later, "y", "raise")


def test_fit_gets_new_labels_as_the_old_ones_are_held():
    (x1, y1), (x2, y2), seen = classes(0), classes(1), set()

    def fit(x, y, weights):
        seen.add((x.dtype, y.dtype))
        assert (x.argmax(1) == y).float().mean() > 0.8
        return lambda rows: rows.softmax(1)

    some = torch.tensor(np.where(np.arange(300) < 200, y2, np.nan))
    c2st.adapt(torch.tensor(x1).float(), torch.tensor(y1), torch.tensor(x2), some, fit=fit)
    assert seen == {(torch.float32, torch.int64)}


@pytest.mark.parametrize("spread", [3, 60])
def test_minus_100_among_signed_amounts_is_refused_unless_rows_may_be_dropped(spread):
    x1, x2, y1, y2 = np.random.default_rng(0).normal(0, spread, (4, 300))
    marked = np.where(np.arange(300) < 100, -100, y2)
    with pytest.raises(c2st.InputError, match="-100 in 100 rows.*NaN.*'number'"):
        c2st.diagnose_shift(x1, y1, x2, marked)
    dropped = c2st.conditional_test(x1, y1, x2, marked, missing="drop")
    assert dropped.diagnostics["rows"] == [300, 200]
    assert c2st.conditional_test(x1, y1, x2, marked, types={"y": "number"}).reject


def test_a_detector_of_signed_amounts_refuses_a_later_minus_100():
    x, y = np.random.default_rng(0).normal(size=(2, 300))
    with pytest.raises(c2st.InputError, match="-100 in 2 rows"):
        c2st.monitor.ShiftDetector().fit(x, y).update(x[:3], [0.5, -100, -100])
