"""Breiman's random forest, from scikit-learn's trees.

On a few hundred rows, scikit-learn's own forest spends more time in checking and cloning each tree
than in growing it. Here the input is checked once.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torch_c2st.errors import import_extra

# The options that a regression tree takes as a forest does.
TREE_OPTIONS = frozenset({"max_depth", "max_features", "min_samples_split", "min_samples_leaf"})


@dataclass
class RegressionForest:
    """The mean of trees, each grown on a bootstrap sample. Weights count in splits and leaves."""

    n_estimators: int
    options: dict[str, Any]
    random_state: int | None = None
    _trees: list[Any] = field(default_factory=list, init=False, repr=False)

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
        return self._mean(x)[:, 0]

    def _mean(self, x: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(x, np.float32)
        total = sum(tree.predict(x).reshape(len(x), -1) for tree in self._trees)
        return np.asarray(total) / len(self._trees)


class ClassificationForest(RegressionForest):
    """Regresses the classes' indicators, whose squared error is the Gini impurity."""

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Any:
        hot = np.eye(int(y.max()) + 1)[y]
        return super().fit(x, hot[:, 1] if hot.shape[1] == 2 else hot, sample_weight)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        chances = self._mean(x)
        return np.c_[1 - chances, chances] if chances.shape[1] == 1 else chances
