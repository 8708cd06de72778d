"""What healthy training does to its rows raises no alarm, and wrong labels still do."""

import itertools
import warnings
from types import SimpleNamespace

import datasets
import numpy as np
import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from scipy import stats
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset, default_collate

from tests.monitor.support import Idle, Rows, Stream, blobs, hot, trainer, watched
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.sample import prepare
from torch_c2st.monitor import ShiftCallback, ShiftMetric
from torch_c2st.monitor.blends import as_classes
from torch_c2st.monitor.judging import Pair, _may_be_a_new_mix
from torch_c2st.monitor.reading import LoopReader, loaders_in
from torch_c2st.monitor.sampling import sample_stream
from torch_c2st.runtime import Rng

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|__len__)")
slow = pytest.mark.slow


def held(wrong, rows=300, **options):
    return DataLoader(Rows(*blobs(1, rows, wrong=wrong), **options), 64)


def assert_calm_and_alert(train, val=held, *, exact=True, **options):
    """With `exact`, the two sides must be read as the same in X too, and nothing be said."""
    callback, said = watched(train, val(False), **options)
    (look,) = callback.history
    assert look["ready"] and not look["alarm"], said
    if exact:
        assert min(look["covariate_pvalue"], look["concept_pvalue"]) > 0.002
        assert not [each for each in said if "current data's transform" not in each]
    assert watched(train, val(True), **options)[0].history[0]["alarm"]
    return said


def assert_read_as_stored(train, val, x, y):
    """The reference has each row that the loader can serve, once and as `x` and `y` hold it."""
    reader = LoopReader(None, None, None, torch.device("cpu"), None)
    parts, new = reader.read({"": train}, val, 1000, Rng(0))
    rows = parts[""].rows
    assert not [note for note in reader.notes if "current data's transform" not in note]
    torch.testing.assert_close(rows.x.flatten(1), x, atol=1e-4, rtol=0)
    assert as_classes(rows.y).tolist() == y.tolist()
    return new.rows


def mixed(x, y, each=False):
    share, other = torch.rand(len(x) if each else 1, 1), torch.randperm(len(x))
    return share * x + (1 - share) * x[other], share * y + (1 - share) * y[other]


def mixup(rows):
    x, y = default_collate(rows)
    return mixed(x, hot(y))


def smoothed_cutmix_of_even_batches(rows):
    assert len(rows) % 2 == 0
    x, y = default_collate(rows)
    x, y, cut = (x - 500) / 100, 0.9 * hot(y) + 0.025, int(torch.randint(1, 4, ()))
    if torch.rand(()) < 0.7:
        x[:, :cut], y = x.flip(0)[:, :cut], y.lerp(y.flip(0), cut / 4)
    return x, y


def two_labels(rows, nested=False):
    x, y = default_collate(rows)
    share, other = float(torch.rand(())), torch.randperm(len(x))
    labels = y, y[other], share
    x = x[other].lerp(x, share)
    return (x, labels) if nested else (x, *labels)


class Blending(data.Dataset):
    def __init__(self, base, rate=1.0, pair=False):
        self.base, self.rate, self.pair = base, rate, pair

    def __len__(self):
        return len(self.base)

    def __getitem__(self, k):
        (x, y), (other, label) = self.base[k], self.base[np.random.randint(len(self))]
        share = np.random.rand() if np.random.rand() < self.rate else 1.0
        x = share * x + (1 - share) * other
        return (x, y, label, share) if self.pair else (x, share * hot(y) + (1 - share) * hot(label))


def jitter(x):
    return x + torch.randn_like(x)


X, Y = blobs(0, 201)
BLENDED = {
    "collator": lambda: DataLoader(Rows(X, Y), 32, True, collate_fn=mixup),
    "timm": lambda: DataLoader(
        Rows(100 * X + 500, Y), 32, collate_fn=smoothed_cutmix_of_even_batches, drop_last=True
    ),
    "some batches": lambda: DataLoader(
        Rows(X, Y), 32, collate_fn=lambda b: (mixup if torch.rand(()) < 0.5 else default_collate)(b)
    ),
    "two labels": lambda: DataLoader(Rows(X, Y), 32, collate_fn=two_labels),
    "nested labels": lambda: DataLoader(Rows(X, Y), 32, collate_fn=lambda b: two_labels(b, True)),
    "dataset": lambda: DataLoader(Blending(Rows(X, Y)), 32),
    "dataset, at times": lambda: DataLoader(data.Subset(Blending(Rows(X, Y), 0.5), range(201)), 32),
    "dataset, two labels": lambda: DataLoader(Blending(Rows(X, Y), pair=True), 32),
    "augmented too": lambda: DataLoader(Blending(Rows(X, Y, jitter)), 32),
    "stream": lambda: DataLoader(Stream(lambda: zip(X, Y)), 32, collate_fn=mixup),
}


@pytest.mark.parametrize("name", BLENDED)
def test_rows_are_read_from_before_their_blending(name):
    assert_read_as_stored(BLENDED[name](), held(False, 40), X, Y)


def test_mixup_raises_no_alarm_and_hides_no_wrong_labels():
    assert_calm_and_alert(BLENDED["timm"]())


@slow
@pytest.mark.parametrize(("form", "rate"), [(mixup, 0.5), (two_labels, 1)])
def test_ready_made_blends_are_left_out(form, rate):
    torch.manual_seed(0)
    rows = list(zip(*blobs(0, 2400)))
    plain = {mixup: lambda x, y: (x, hot(y)), two_labels: lambda x, y: (x, y, y, 1.0)}[form]
    batches = [
        form(rows[k : k + 8]) if torch.rand(()) < rate else plain(*default_collate(rows[k : k + 8]))
        for k in range(0, 2400, 8)
    ]
    assert_calm_and_alert(DataLoader(batches, None), exact=False)


@pytest.mark.parametrize("classes", [pytest.param(2, marks=slow), 4])
def test_the_metric_leaves_blends_out(classes):
    def pvalue(wrong):
        torch.manual_seed(0)
        metric, (x, y) = ShiftMetric(), blobs(0, 2000, classes=classes)
        metric.update(*mixed(x, torch.eye(classes)[y], each=True), reference=True)
        metric.update(*blobs(1, 400, wrong, classes))
        with pytest.warns(UserWarning, match="blended"):
            return metric.compute()["concept_pvalue"]

    assert pvalue(True) < 0.001 < 0.01 < pvalue(False)


@slow
@pytest.mark.parametrize("voters", [0, 3])
def test_honest_soft_labels_are_watched_whole(voters):
    y = (2 * X).softmax(1)
    if voters:
        y = hot(torch.multinomial(y, voters, True, generator=torch.manual_seed(0))).mean(1)
    said = assert_calm_and_alert(DataLoader(TensorDataset(X, y), 32), exact=False)
    assert not any("left out" in each for each in said)


@pytest.mark.parametrize(("classes", "words"), [(2, "soft labels"), (3, "blended labels")])
def test_two_shares_are_called_a_blend_only_among_more_classes(classes, words):
    share = X[:, :1].sigmoid()
    soft = torch.cat([share, 1 - share, torch.zeros(201, classes - 2)], 1)
    (note,) = prepare([(X, soft), (X + 1, Y % classes)], seed=0)[0].notes
    assert words in note


@slow
@pytest.mark.parametrize(
    ("hook", "always"), [("on_before_batch_transfer", True), ("on_after_batch_transfer", False)]
)
def test_a_layer_sees_no_blends_from_the_batch_hooks(hook, always):
    def blend(self, batch, place):
        x, y = batch[0] / 100, hot(batch[1])
        return mixed(x, y) if always or self.trainer.training else (x, y)

    model = type("Blends", (Idle,), {hook: blend})
    train = DataLoader(Rows(100 * X, Y), 32)
    assert_calm_and_alert(
        train, lambda wrong: held(wrong, transform=lambda x: 100 * x), model=model, layer="net.0"
    )


class Compose:
    def __init__(self, *transforms):
        self.transforms = list(transforms)

    def __call__(self, x=None, **parts):
        for step in self.transforms:
            x, parts = (x, step(**parts)) if parts else (step(x), parts)
        return parts or x


class Joint(Rows):
    def __getitem__(self, k):
        return tuple(self.transform(image=self.x[k], label=self.y[k]).values())


def hub(x, y, transform, number=int):
    table = datasets.Dataset.from_dict({"x": x.tolist(), "y": y.tolist()})
    return table.with_transform(
        lambda b: {"x": [transform(torch.tensor(r)) for r in b["x"]], "y": [*map(number, b["y"])]}
    )


def raw(x):
    return 100 * x + 500


def scale(x):
    return (x - 500) / 100


def monai_cache(kind, x, y, *steps, **options):
    from monai import data, transforms

    rows = [{"image": raw(a)[None], "label": int(b)} for a, b in zip(x, y)]
    last = transforms.NormalizeIntensityd("image", subtrahend=500.0, divisor=100.0)
    steps = [transforms.RandGaussianNoised("image", 1, std=200) for _ in steps]
    return getattr(data, kind)(rows, transforms.Compose([*steps, last]), **options)


# The two sides store X in other units, or number the classes from the other end.
AUGMENTED = {
    "pipeline": (lambda: Rows(raw(X), Y, Compose(scale, jitter)), Rows),
    "target_transform": (
        lambda: Rows(X, Y, jitter),
        lambda x, y: Rows(x, 3 - y, target_transform=lambda k: 3 - k),
    ),
    "own target_transform": (lambda: Rows(X, 3 - Y, jitter, lambda k: 3 - k), Rows),
    "one function": (
        lambda: Rows(raw(X), Y, lambda x: jitter(scale(x))),
        lambda x, y: Rows(raw(x), y, scale),
    ),
    "other units": (lambda: Rows(X, Y, jitter), lambda x, y: Rows(raw(x), y, scale)),
    "wrappers": (
        lambda: data.Subset(Rows(X, Y, jitter), range(99)) + Rows(X[99:], Y[99:], jitter),
        lambda x, y: data.Subset(Rows(x, y), range(40)),
    ),
    "keywords": (
        lambda: Joint(X, Y, Compose(lambda image, label: {"x": jitter(image), "y": label})),
        Rows,
    ),
    "joint": (
        lambda: Joint(X, Y, lambda image, label: {"x": jitter(image), "y": label}),
        lambda x, y: Joint(x, 3 - y, lambda image, label: {"x": image, "y": 3 - label}),
    ),
    "set_transform": (
        lambda: hub(X, Y, jitter),
        lambda x, y: hub(x, 3 - y, lambda row: row, lambda k: 3 - k),
    ),
    "both sides": (
        lambda: Rows(X, Y, Compose(jitter)),
        lambda x, y: Rows(x, y, nn.Sequential(nn.Identity(), nn.Dropout(0.3))),
    ),
    "monai": (
        lambda: monai_cache("CacheDataset", X, Y, "noise", progress=False),
        lambda x, y: monai_cache("CacheDataset", x, y, progress=False),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=slow) if n == "monai" else n for n in AUGMENTED]
)
def test_augmentation_goes_and_labels_and_normalisation_stay(name):
    (train, val), (x, y) = AUGMENTED[name], blobs(1, 40)
    new = assert_read_as_stored(DataLoader(train(), 32), DataLoader(val(x, y), 32), X, Y)
    torch.testing.assert_close((new.x.flatten(1), new.y), (x, y), atol=1e-4, rtol=0)


@slow
def test_a_cache_on_disk_gets_only_its_own_rows(tmp_path):
    train = monai_cache("PersistentDataset", X, Y, "noise", cache_dir=tmp_path)
    val = monai_cache("Dataset", *blobs(1, 40))
    assert_read_as_stored(DataLoader(train, 32), DataLoader(val, 64), X, Y)
    assert all(torch.load(file)["image"].mean() > 100 for file in tmp_path.iterdir())


def test_a_wrong_normalisation_of_the_current_data_is_not_copied():
    train = DataLoader(Rows(X, Y, lambda x: x + 0.1 * torch.randn(4)), 32)
    assert_read_as_stored(train, held(False, 40, transform=lambda x: x + 1), X, Y)


class Noisy(Rows):
    def __getitem__(self, k):
        return self.x[k] + 0.7 * torch.randn(4), self.y[k]


@slow
def test_augmentation_out_of_reach_is_named_and_raises_no_alarm():
    train = DataLoader(Noisy(*blobs(0, 1000)), 32)
    said = assert_calm_and_alert(train, lambda wrong: held(wrong, 600), exact=False, watch="both")
    assert "Pass reference= with" in said[0]


def of_classes(*classes, rows=400, seed=0):
    x, y = blobs(seed, rows)
    kept = torch.isin(y, torch.tensor(classes))
    return DataLoader(Rows(x[kept], y[kept]), 32)


SEVERAL = {
    "list": lambda: [of_classes(0, 1), of_classes(2, 3, seed=2)],
    "nested": lambda: {"a": [of_classes(0), of_classes(1)], "b": {"c": of_classes(2, 3)}},
    "unequal": lambda: CombinedLoader(
        {"a": of_classes(0, 1, 2, rows=20_000), "b": of_classes(3, seed=2)}, "max_size_cycle"
    ),
    "min_size": lambda: CombinedLoader([of_classes(0, 1), of_classes(2, 3, seed=2)], "min_size"),
    "max_size": lambda: CombinedLoader([of_classes(0, 1), of_classes(2, 3, seed=2)], "max_size"),
    "unlabelled": lambda: {"u": DataLoader(X + 3, 32), "l": of_classes(0, 1, 2, 3)},
    "two views": lambda: [DataLoader(TensorDataset(X, X), 32), of_classes(0, 1, 2, 3)],
    "one-hot": lambda: [
        DataLoader(TensorDataset(X[Y < 2], hot(Y[Y < 2])), 32),
        of_classes(2, 3, seed=2),
    ],
}


@pytest.mark.parametrize("name", SEVERAL)
def test_all_training_loaders_are_the_reference(name):
    reader = LoopReader(None, None, None, torch.device("cpu"), None)
    parts, new = reader.read(loaders_in(SEVERAL[name]()), held(False, 40), 400, Rng(0))
    old, _ = Pair.of(parts, new, reader, 400, Rng(0)).groups
    assert old.y.bincount(minlength=4).min() >= 40
    # Each row is still with its own label.
    means = torch.stack([old.x[old.y == k].mean(0) for k in range(4)])
    torch.testing.assert_close(means, 2 * torch.eye(4), atol=0.6, rtol=0)
    assert bool(reader.notes) == (name in ("unlabelled", "two views"))


@slow
def test_the_classes_of_a_loader_that_cannot_be_read_are_not_new():
    for wrong in (False, True):
        train = [of_classes(0, 1), of_classes(2), (batch for batch in of_classes(3))]
        (look,) = watched(train, held(wrong))[0].history
        assert look["ready"] and look["alarm"] == wrong


@slow
def test_a_task_is_compared_with_its_namesake():
    def tasks(seed):
        x, y = blobs(seed, 300)
        return {"a": DataLoader(Rows(x, y), 32), "b": DataLoader(Rows(x, 3 - y), 32)}

    assert not watched(tasks(0), tasks(1))[0].history[0]["alarm"]


def sorted_rows(rows):
    x, y = blobs(0, rows)
    return x[y.argsort()].numpy(), y.sort().values.tolist()


@pytest.mark.parametrize("batches", [False, True])
def test_a_sorted_stream_is_sampled_evenly_to_its_end(batches):
    x, y = sorted_rows(20_000)
    rows = DataLoader(Stream(lambda: zip(x, y)), 500)
    reader = LoopReader(None, None, None, torch.device("cpu"), None)
    _, part = reader.read(
        {}, DataLoader(Stream(rows.__iter__), None) if batches else rows, 400, Rng(0)
    )
    assert (
        len(part.rows) == 400 and stats.kstest(part.rows.places / 20_000, "uniform").pvalue > 0.01
    )
    assert np.array_equal(part.rows.x, x[part.rows.places]) and not reader.notes


@slow
def test_a_stream_too_long_to_read_is_named_and_has_no_new_classes(monkeypatch):
    monkeypatch.setattr("torch_c2st.monitor.sampling._MOST_STREAM_ROWS", 10_000)
    x, y = sorted_rows(18_000)
    long = DataLoader(Stream(lambda: zip(x, y)), 500)
    callback, said = watched(long, held(False), watch="both")
    assert not callback.history[0]["alarm"] and "too long" in said[0]
    endless = Stream(lambda: itertools.cycle(zip(X, Y)))
    assert_calm_and_alert(DataLoader(endless, 32), exact=False)


@pytest.mark.parametrize(("rows_a_second", "read"), [(1500, 60_000), (100, 2000)])
def test_only_a_slow_stream_is_left_by_the_clock(monkeypatch, rows_a_second, read):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("torch_c2st.monitor.sampling.time", clock)

    def pieces():
        for _ in range(60):
            clock.now += 1000 / rows_a_second
            yield Streamed(torch.zeros(1000), None)

    kept, cut = sample_stream(pieces(), 100, Rng(0))
    assert cut == (read < 60_000) and 0.9 * read < kept[-1].places[-1] < read


def long_tail(rows, shares):
    x, y = blobs(0, rows)
    kept = torch.rand(rows, generator=torch.manual_seed(0)) < torch.tensor(shares)[y]
    return x[kept], y[kept]


class Balanced(data.Sampler):
    def __init__(self, y):
        self.classes = [(y == k).nonzero()[:, 0].tolist() for k in range(4)]

    def __iter__(self):
        return ([np.random.choice(rows) for rows in self.classes * 8] for _ in range(5))


@pytest.mark.parametrize("how", ["weights", "batches"])
def test_oversampling_does_not_shape_the_reference(how):
    x, y = long_tail(300, [1, 0.2, 0.2, 0.1])
    rows = Rows(x, y)
    train = {
        "weights": {"sampler": data.WeightedRandomSampler(1 / y.bincount()[y], 20)},
        "batches": {"batch_sampler": Balanced(y)},
    }[how]
    assert_read_as_stored(DataLoader(rows, **train), held(False, 40), x, y)


@slow
def test_rows_that_wrappers_repeat_raise_no_alarm():
    x, y = long_tail(600, [1, 0.2, 0.2, 0.2])
    rows = Rows(x, y)
    train = sum([data.Subset(rows, y.nonzero()[:, 0])] * 4, rows)
    assert_calm_and_alert(DataLoader(train, 32), exact=False)


@slow
@pytest.mark.parametrize(("share", "alarm"), [(0.001, 0), (0, 1)])
def test_a_class_is_new_only_if_no_training_row_has_it(share, alarm):
    train = DataLoader(Rows(*long_tail(20_000, [1, 1, 1, share])), 32)
    assert watched(train, held(False), max_rows=300)[0].history[0]["alarm"] == alarm


@slow
def test_sequences_padded_batch_by_batch_are_watched_in_their_places():
    def by_length(rows):
        x, y = zip(*sorted(rows, key=lambda row: -len(row[0])))
        return nn.utils.rnn.pad_sequence(x, True), torch.stack(y)

    def sequences(seed, wrong=False):
        x, y = blobs(seed, 300, wrong)
        tails = [torch.randn(k, generator=torch.manual_seed(k + seed)) for k in range(300)]
        rows = [(torch.cat([a, b[: 1 + len(b) % 7]]), c) for a, b, c in zip(x, tails, y)]
        return DataLoader(rows, 4, collate_fn=by_length)

    assert not watched(sequences(0), sequences(1000))[0].history[0]["alarm"]
    report = watched(sequences(0), sequences(1000, True))[0].report
    assert sum(row % 3 == 0 for row in report.suspects[:20]) >= 17


@slow
def test_dropout_batch_norm_and_mixed_precision_under_a_layer():
    train = DataLoader(Rows(X, Y), 32, True, drop_last=True)
    assert_calm_and_alert(train, layer="net.2", fit={"precision": "bf16-mixed"}, exact=False)


@pytest.mark.parametrize("rows", [0, 1, 7])
def test_a_tiny_validation_set_is_not_ready(rows):
    callback = ShiftCallback(on_alarm="stop")
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(callback, limit_train_batches=1).fit(Idle(), of_classes(0, 1), held(True, rows))
    assert [(look["ready"], look["alarm"]) for look in callback.history] == [(0, 0)] * 2
    assert any("Shift test" in str(each.message) for each in caught)


def test_a_crop_that_sets_the_size_gives_way_to_the_current_transform():
    def crop(start):
        return lambda x: x[start(len(x) - 4) :][:4]

    torch.manual_seed(0)
    long = [torch.cat([row, torch.randn(1 + k % 3)]) for k, row in enumerate(X)]
    stored = [raw(row) for row in long]
    train = Rows(stored, Y, Compose(crop(lambda most: np.random.randint(most + 1)), scale))
    val = Rows(stored[:40], Y[:40], Compose(crop(lambda most: 0), scale))
    assert_read_as_stored(DataLoader(train, 32), DataLoader(val, 32), X, Y)


@pytest.mark.parametrize(
    ("followed", "within", "new_mix"),
    [(1e-9, 0.02, True), (1e-9, 0.001, False), (0.04, 0.02, False), (0.3, 0.5, False)],
)
def test_a_new_mix_is_given_up_only_at_the_looks_level(followed, within, new_mix):
    context = {"shares_pvalue": 0.001, "followed_pvalue": followed}
    report = SimpleNamespace(context=context, label=SimpleNamespace(pvalue=within, alpha=0.05))
    assert _may_be_a_new_mix(report, 0.002) == new_mix
