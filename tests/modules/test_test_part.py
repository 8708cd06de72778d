"""`Trainer.test`: its p-value, and the rows that may reach it."""

import itertools
import random
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch
from torch import nn
from torch.utils.data import ConcatDataset, Dataset, IterableDataset, Subset

import torch_c2st as c2st
from tests.modules.two_processes import features, uneven
from tests.monitor.support import trainer
from tests.support import assert_level, run_script
from torch_c2st.functional.pvalues import largest_of_two
from torch_c2st.methods import Classifier, DoublyRobust
from torch_c2st.modules import (
    ClassPredictor,
    DensityRatio,
    Regressor,
    TwoSampleData,
    WeightedClassifier,
    survey,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|__len__)")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def shifted(seed, change, rows=600):
    """Faint columns, as embeddings have. X moves towards class 1, and `change` moves Y back."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, rows, 20)) + np.array([0, 0.2])[:, None, None]
    logit = x[..., :9].sum(2) / 2 - np.array([[0], [change]])
    return *(0.05 * x).astype(np.float32), *(rng.random((2, rows)) < scipy.special.expit(logit)) * 1


def mlp():
    return nn.Sequential(nn.LazyLinear(16), nn.ReLU(), nn.Linear(16, 1))


def fit(model, data, epochs=2):
    trainer(max_epochs=epochs).fit(model, data)
    return model


def logged_pvalue(model, data):
    return trainer().test(model, data, verbose=False)[0]["test_pvalue"]


def test_the_largest_of_two_scores_has_its_own_law():
    rng = np.random.default_rng(0)
    for correlation in (-1, -0.5, 0.7, 1):
        draws = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 200_000)
        tail = scipy.special.ndtr(-largest_of_two(1.5, correlation))
        assert tail == pytest.approx((draws.max(1) > 1.5).mean(), abs=0.003)
    assert largest_of_two(50, 0) == 50 and np.isfinite(largest_of_two(-9, -1))


def test_it_is_the_debiased_test_whatever_the_backbone_learned():
    data = TwoSampleData(*shifted(0, 1.8))
    ratio = fit(DensityRatio(mlp()), data)
    classifier = fit(WeightedClassifier(backbone := nn.Linear(21, 1), ratio), data)
    # All trust goes to a backbone that has the change the wrong way round.
    classifier.mix.tensors["trust"] = torch.tensor(1.0)
    backbone.weight.data[0, -1] = 1
    method = Classifier(ratio=ratio, classifier=classifier)
    long = c2st.conditional_test(*data.part("test"), method=method)
    assert logged_pvalue(classifier, data) == pytest.approx(long.pvalue, rel=1e-3, abs=0)
    assert long.pvalue < 0.001


def test_a_backbone_adds_what_the_probe_cannot_see():
    class Knows(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.tensor(0.01))

        def forward(self, x, y):
            return self.slope * x.prod(1) * y[:, 0]

    x, y = torch.randn(2, 400, 3), torch.randn(2, 400)
    data = TwoSampleData(*x, y[0], y[1] + x[1].prod(1).sign())
    assert logged_pvalue(fit(WeightedClassifier(Knows()), data), data) < 0.001


@pytest.mark.slow
def test_an_undertrained_backbone_is_steady_and_keeps_the_level():
    null = []
    for seed in range(4):
        data = TwoSampleData(*shifted(seed, 1.8))
        ratio = fit(DensityRatio(mlp()), data)
        classifier = fit(WeightedClassifier(mlp(), ratio), data)
        assert logged_pvalue(classifier, data) < 0.01
        for run in range(30):
            x1, x2, y1, y2 = shifted([seed, run, 1], 0, 200)
            method = Classifier(ratio=ratio, classifier=classifier)
            null.append(c2st.conditional_test(x1, y1, x2, y2, method=method, checks=False).pvalue)
    assert_level(null)


@pytest.mark.parametrize("kind", [ClassPredictor, Regressor])
def test_a_model_of_y_logs_the_default_test(kind):
    x1, x2, y1, y2 = (part[:, :4] if part.ndim > 1 else part for part in shifted(0, 3, 300))
    model = fit(kind(), data := TwoSampleData(x1, x2, y1, y2))
    long = c2st.conditional_test(*data.part("test"), method=DoublyRobust(outcome=model))
    assert max(logged_pvalue(model, data), long.pvalue) < 0.01


def test_a_backbone_of_tokens_is_pooled_and_tested():
    class Texts(Dataset):
        def __init__(self, flipped):
            rng = np.random.default_rng(flipped)
            self.ids = [rng.integers(1, 30, 3 + k % 5).tolist() for k in range(200)]
            self.labels = [(7 in ids or 8 in ids) != flipped for ids in self.ids]

        def __len__(self):
            return len(self.ids)

        def __getitem__(self, k):
            return {"input_ids": self.ids[k], "labels": int(self.labels[k])}

    data = TwoSampleData(Texts(0), Texts(1), batch_size=32)
    ratio = fit(DensityRatio(nn.Embedding(30, 4)), data)
    assert logged_pvalue(fit(WeightedClassifier(nn.Embedding(30, 4), ratio), data), data) < 0.01


@pytest.mark.slow
def test_two_processes_test_each_row_once(tmp_path):
    run_script(Path(__file__).with_name("two_processes.py"), tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second)
    assert first["error"] < 0.08
    ratio = DensityRatio.load_from_checkpoint(tmp_path / "ratio.ckpt")
    model = WeightedClassifier.load_from_checkpoint(
        tmp_path / "classifier.ckpt", backbone=features(), ratio=ratio
    )
    for name, data in uneven().items():
        assert sum(1 for rows in data.part("test") for _ in rows) % 2
        (alone,) = trainer().test(model, data, verbose=False)
        assert first[name] == pytest.approx(alone, rel=1e-3, abs=0) and alone["test_pvalue"] < 0.01


def test_rows_that_were_cut_otherwise_for_training_are_not_tested():
    rows = shifted(0, 0, 100)
    model = fit(WeightedClassifier(), TwoSampleData(*rows), 1)
    longer = [np.concatenate(pair) for pair in zip(rows, shifted(1, 0, 100))]
    for other in (TwoSampleData(*rows, seed=1), TwoSampleData(*longer)):
        with pytest.raises(c2st.InputError, match="holds rows that it has seen"):
            logged_pvalue(model, other)
    # Without labels the ratio trains on nine rows of ten.
    ratio = fit(DensityRatio(), TwoSampleData(*rows[:2]), 1)
    fit(WeightedClassifier(ratio=ratio), data := TwoSampleData(*rows), 1)
    with pytest.raises(c2st.InputError, match="holds rows that it has seen"):
        data.part("test")
    with pytest.raises(c2st.InputError, match="has not been trained"):
        logged_pvalue(WeightedClassifier(), data)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows())


class Augmented(Dataset):
    def __len__(self):
        return 600

    def __getitem__(self, k):
        return torch.tensor([k, random.random()]), k % 2


ROWS = [(torch.tensor([k, random.Random(k).random()]), k % 2) for k in range(600)]
AUGMENTED = Augmented()


def oversampled(rows, seed):
    return random.Random(seed).choices(rows, k=500)


def as_tensors(rows):
    return torch.stack([x for x, _ in rows]), torch.tensor([y for _, y in rows])


@pytest.mark.parametrize(
    "groups",
    [
        lambda: (as_tensors(oversampled(ROWS[:300], 0)), as_tensors(ROWS[300:])),
        lambda: (as_tensors(ROWS[:400]), as_tensors(ROWS[200:])),
        lambda: (Subset(AUGMENTED, oversampled(range(400), 0)), ConcatDataset([AUGMENTED] * 2)),
        lambda: (Stream(lambda: oversampled(ROWS, 0)), Stream(lambda: ROWS)),
        lambda: [Stream(lambda: itertools.cycle(ROWS[:299])), Stream(lambda: ROWS[300:])],
        lambda: [Stream(lambda: ROWS[:300] * 3), Stream(lambda: ROWS[300:] + ROWS[:300])],
    ],
    ids=["oversampled", "shared", "listed twice", "streams", "endless", "late"],
)
def test_no_training_row_or_copy_is_tested(groups, monkeypatch):
    monkeypatch.setattr(survey, "_STREAM_ROWS", 512)
    data = TwoSampleData(*groups())
    ratio, classifier, test = (
        {int(x[0]) for rows in data.part(name) for x, _ in itertools.islice(rows, 600)}
        for name in ("ratio", "classifier", "test")
    )
    assert not test & (ratio | classifier)
    assert len(test) / len(test | ratio | classifier) == pytest.approx(0.3, abs=0.06)


def test_rows_that_repeat_by_chance_are_in_every_part():
    x, y = torch.randint(4, (2, 600, 2)), torch.randint(2, (2, 600))
    first, _ = TwoSampleData(*x, *y).part("test")
    assert len(first) == 180 and len({tuple(x.tolist()) for x, _ in first}) == 16


def test_a_stream_whose_passes_differ_is_refused():
    own, fixed = random.Random(0), Stream(lambda: ROWS)
    for rows in (
        lambda: own.sample(ROWS, 600),
        lambda: (AUGMENTED[k] for k in torch.randperm(600).tolist()),
        lambda: (AUGMENTED[k % 600] for k in itertools.count()),
    ):
        with pytest.raises(c2st.InputError, match="x2 does not yield its rows in one order"):
            TwoSampleData(fixed, Stream(rows))
    late = TwoSampleData(fixed, Stream(lambda: ROWS[:550] + own.sample(ROWS[550:], 50)))
    with pytest.raises(c2st.InputError, match="x2 does not yield"):
        fit(DensityRatio(), late)
