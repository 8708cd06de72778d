"""A user's own model of Y, asked about Y as they gave it and at the model's own width."""

import torch
from torch import Tensor

from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.splits import Split
from torch_c2st.data.tables.keys import level_key
from torch_c2st.data.target import Target
from torch_c2st.errors import listing, require
from torch_c2st.learners.base import Guesses, Learner, Problem, Task
from torch_c2st.learners.fitting import predict
from torch_c2st.runtime import Rng


def of_numbered_classes(values: Tensor, y: Features) -> Guesses:
    """For a trained module, whose column k is the probability of class k."""
    require(len(y.names) == 1, "A model of classes needs Y as one column of class numbers.")
    target = y.as_classes().schema.target
    classes = _numbered(target, values.shape[1])
    strangers = [key for key in target.keys if key not in classes]
    require(
        not strangers,
        f"The trained module knows the classes 0 to {len(classes) - 1}, and Y holds "
        f"{listing(strangers)}. Number the classes as they were when it trained.",
    )
    return Guesses(values, classes)


def fit_outcome(
    learner: Learner, x: Features, y: Features, split: Split, clusters: Tensor | None, rng: Rng
) -> Guesses:
    """Probabilities if Y is a category or the learner predicts classes, and otherwise means."""
    width = learner.outputs(x)
    # The user's own classifier takes whole numbers for classes, whatever the test takes them for.
    classifies = learner.predicts_classes or (width or 1) > 1
    if not (len(y.names) == 1 and (y.levels or (classifies and not (y.original % 1).any()))):
        target = y.dense()
        require(
            width in (None, target.shape[1]),
            f"The model of Y returns {width} values a row, and Y has {target.shape[1]} columns. "
            "Give it one output for each column, or for each class.",
        )
        problem = Problem(x, target, "regression", split, clusters=clusters)
        return Guesses(predict(learner, problem, rng))
    y = y.as_classes()
    keys = list(map(level_key, y.levels[0]))
    classes = _output_classes(y.schema.target, width)
    hot = one_hot(y.codes.new_tensor(list(map(classes.index, keys)))[y.codes[:, 0]], len(classes))
    if len(classes) == 2:
        problem = Problem(x, hot[:, 1:], "classification", split, clusters=clusters)
        chance = predict(learner, problem, rng).sigmoid()
        return Guesses(torch.cat([1 - chance, chance], 1), classes)
    task: Task = "classes" if learner.predicts_classes or width else "regression"
    found = predict(learner, Problem(x, hot, task, split, clusters=clusters), rng)
    found = found.softmax(1) if task == "classes" else found.clamp(min=1e-3 / len(classes))
    return Guesses(found / found.sum(1, keepdim=True), classes)


def _numbered(target: Target, width: int) -> list[str]:
    """The keys of the classes 0, 1 and so on."""
    names = target.numbering
    return [level_key(names[k]) if k < len(names) else str(k) for k in range(width)]


def _output_classes(target: Target, width: int | None) -> list[str]:
    """The class of each output. Class numbers keep their places, as a pretrained head needs."""
    keys = target.keys
    width = len(keys) if width is None else max(2, width)
    numbered = _numbered(target, width)
    if set(keys) <= set(numbered):
        return numbered
    require(
        width >= len(keys),
        f"The model of Y returns too few values a row for Y's {len(keys)} classes. Give it one "
        "output for each.",
    )
    return [*sorted(keys), *(f"unused output {k}" for k in range(len(keys), width))]
