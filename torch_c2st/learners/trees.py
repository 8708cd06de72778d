"""The paper's random forests and boosted trees, from scikit-learn.

On a few hundred rows, scikit-learn's own forest spends more time in checking and cloning each tree
than in growing it. So forests are grown here from its trees, and the input is checked once.
"""

from typing import Any

import numpy as np

from torch_c2st.errors import import_extra, require_count
from torch_c2st.learners.adapters import Estimator

# The number of trees, and the options that a regression tree takes as a forest does.
_PLAIN_OPTIONS = {
    "n_estimators",
    "max_depth",
    "max_features",
    "min_samples_split",
    "min_samples_leaf",
}


class RegressionForest:
    """The mean of trees, each grown on a bootstrap sample. Weights count in splits and leaves."""

    random_state: int | None = None

    def __init__(self, n_estimators: int, **options: Any) -> None:
        require_count("n_estimators", n_estimators, 1)
        self.n_estimators, self.options = n_estimators, options

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Any:
        sklearn, trees = import_extra("sklearn", "trees"), import_extra("sklearn.tree", "trees")
        x, y = np.asfortranarray(x, np.float32), np.ascontiguousarray(y, np.float64)
        stream, self._trees = np.random.RandomState(self.random_state), []
        weight = np.ones(len(x)) if sample_weight is None else sample_weight.astype(np.float64)
        for place in range(self.n_estimators):
            copies = np.bincount(stream.randint(len(x), size=len(x)), minlength=len(x))
            tree = trees.DecisionTreeRegressor(random_state=stream, **self.options)
            # The first tree checks the options for all.
            with sklearn.config_context(skip_parameter_validation=place > 0, assume_finite=True):
                self._trees.append(tree.fit(x, y, copies * weight, check_input=False).tree_)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(x, np.float32)
        total = sum(tree.predict(x).reshape(len(x), -1) for tree in self._trees)
        return np.asarray(total) / len(self._trees)


class ClassificationForest(RegressionForest):
    """Regresses the classes' indicators, whose squared error is the Gini impurity."""

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Any:
        hot = np.eye(int(y.max()) + 1)[y]
        return super().fit(x, hot[:, 1] if hot.shape[1] == 2 else hot, sample_weight)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        shares = self.predict(x)
        return np.c_[1 - shares, shares] if shares.shape[1] == 1 else shares


class Trees(Estimator):
    """Built-in models, which read standardised columns and one-hot categories."""

    @property
    def in_callers_units(self) -> bool:
        return False


def random_forest(**options: Any) -> Estimator:
    """Random forests with the paper's settings: 500 trees, and sqrt(d) candidates at a split.

    As in ranger's regression forests, a node of 5 rows or fewer is not split. Options go to
    scikit-learn, from the `trees` extra.

    >>> learner = random_forest(n_estimators=300, max_depth=6)
    """
    ensemble = import_extra("sklearn.ensemble", "trees")
    options = {"n_estimators": 500, "max_features": "sqrt", "min_samples_split": 6, **options}
    if set(options) <= _PLAIN_OPTIONS:
        return Trees(ClassificationForest(**options), RegressionForest(**options))
    return Trees(
        ensemble.RandomForestClassifier(**options), ensemble.RandomForestRegressor(**options)
    )


def boosted_trees(**options: Any) -> Estimator:
    """Boosted trees with the paper's settings: 100 rounds, depth 6, learning rate 0.3.

    Options go to scikit-learn, from the `trees` extra.

    >>> learner = boosted_trees(learning_rate=0.1)
    """
    ensemble = import_extra("sklearn.ensemble", "trees")
    options = {
        "max_iter": 100,
        "max_depth": 6,
        "learning_rate": 0.3,
        "l2_regularization": 1.0,
        "early_stopping": False,
        **options,
    }
    return Trees(
        ensemble.HistGradientBoostingClassifier(**options),
        ensemble.HistGradientBoostingRegressor(**options),
    )
