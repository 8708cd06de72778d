"""Users' own estimators and modules read the rows as the user has them."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.linear_model import GammaRegressor, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import torch_c2st as c2st
from torch_c2st.learners import LLR, Network
from torch_c2st.methods import GCM, Classifier, DoublyRobust


def flats(rows=80):
    rng, data = np.random.default_rng(0), []
    for mean in (60, 65):
        x = pd.DataFrame(
            {"town": rng.choice(["Ely", "Rye"], rows), "area": rng.normal(mean, 9, rows)}
        )
        data += [x, pd.Series(rng.gamma(50, x.area / 3), name="rent")]
    return data


class Spy(Ridge):
    seen: ClassVar[list] = []

    def fit(self, x, y):
        self.seen.append((x, y))
        return super().fit(x[["area"]], y)

    def predict(self, x):
        return super().predict(x[["area"]])


@pytest.mark.parametrize("argument", ["outcome", "learner"])
def test_an_estimator_is_fitted_on_the_callers_own_rows(argument):
    x1, y1, x2, y2 = flats()
    c2st.conditional_test(x1, y1, x2, y2, method=DoublyRobust(**{argument: Spy()}, folds=2))
    x, y = Spy.seen[-1]
    rents = pd.Series(np.r_[y1, y2], np.r_[x1.area, x2.area])
    assert list(x) == ["town", "area"] and set(x.town) == {"Ely", "Rye"}
    assert y == pytest.approx(rents[x.area].to_numpy())


def test_a_classifier_gets_the_labels_and_its_columns_go_back_to_their_classes():
    from torch_c2st.data.sample import prepare
    from torch_c2st.data.splits import cross_split
    from torch_c2st.learners.adapters import as_learner
    from torch_c2st.learners.fitting import fit_outcome

    x = np.random.default_rng(0).normal(size=(2, 90))
    for names in (["low", "high"], ["mid", "low", "top"], [10, 9, 2]):
        y = np.array(names)[np.digitize(x, [-0.4, 0.4][: len(names) - 1])]
        sample, rng = prepare([(x[0], y[0]), (x[1], y[1])], seed=0, types={"y": "category"})
        learner = as_learner(LogisticRegression(class_weight={names[0]: 2}), LLR(), "outcome")
        found = fit_outcome(learner, sample.x, sample.y, cross_split(sample.second, 2), None, rng)
        guessed = np.array(found.classes)[found.values.argmax(1)]
        assert (guessed == y.flatten()[sample.origin].astype(str)).mean() > 0.8


def test_a_pipeline_may_name_columns_of_x_and_y_and_a_bare_model_gets_numbers():
    def pipeline(*numbers):
        steps = (OneHotEncoder(), ["town"]), ("passthrough", list(numbers))
        return make_pipeline(make_column_transformer(*steps), LogisticRegression(max_iter=999))

    x1, y1, x2, y2 = flats(200)
    for method in (
        Classifier(ratio=pipeline("area"), classifier=pipeline("area", "rent"), folds=2),
        DoublyRobust(ratio=LogisticRegression(), outcome=GammaRegressor(), folds=2),
    ):
        assert c2st.conditional_test(x1, y1, x2, y2 + 400, method=method).reject


class Doubling(torch.nn.Linear):
    def forward(self, x):
        self.largest, self.was_training = float(x.max()), self.training
        return super().forward(x.mul_(2))


@pytest.mark.parametrize("argument", ["outcome", "ratio", "learner"])
def test_a_frozen_module_reads_raw_rows_and_is_left_as_it_was(argument):
    x1, y1, x2, y2 = flats()
    module = Doubling(1, 1).double().requires_grad_(False)
    weight, method = module.weight.clone(), DoublyRobust(**{argument: module}, folds=2)
    assert c2st.conditional_test(x1.area, y1, x2.area, y2 + 400, method=method).reject
    assert module.largest == max(x1.area.max(), x2.area.max())
    assert module.training and not module.was_training and module.weight.equal(weight)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (DoublyRobust(outcome=make_column_transformer(("drop", ["age"]))), "outcome=: Column"),
        (DoublyRobust(ratio=lambda x: x["age"]), "ratio=.*KeyError"),
        (DoublyRobust(outcome=torch.nn.Linear(7, 1)), "outcome=: The module failed"),
        (DoublyRobust(outcome=torch.nn.Linear(2, 1).requires_grad_(False)), "outcome=.*'town'"),
        (GCM(learner=GammaRegressor()), "learner=: GammaRegressor failed.*outcome="),
        (Classifier(ratio=LLR(), classifier=LogisticRegression(C=-1)), "classifier=: Logistic"),
    ],
)
def test_a_models_failure_names_its_argument(method, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.conditional_test(*flats(), method=method)


def test_a_network_refuses_a_module_with_nothing_to_train():
    with pytest.raises(c2st.InputError, match="no parameter to train"):
        Network(module=torch.nn.Identity())


def test_a_pipeline_may_need_both_its_columns_and_numbered_classes():
    class WantsNumbers(LogisticRegression):
        def fit(self, x, y):
            return super().fit(x, y.astype(int))

    rng = np.random.default_rng(0)
    x = pd.DataFrame({"dose": rng.normal(size=200)})
    y = np.where(x["dose"] + rng.normal(size=200) + 3 * (x.index >= 100) > 0, "yes", "no")
    model = make_pipeline(make_column_transformer(("passthrough", ["dose"])), WantsNumbers())
    method = DoublyRobust(outcome=model)
    assert c2st.conditional_test(x[:100], y[:100], x[100:], y[100:], method=method).reject
