"""A dataset's rows keep their order, their classes' names and their columns, however served."""

import datasets
import numpy as np
import pytest
import torch
from torch.utils import data

import torch_c2st as c2st
from torch_c2st.data.loaders import read_stream

ROWS = 50
NUMBERED = data.TensorDataset(torch.arange(ROWS).float(), torch.arange(ROWS) % 3)


def read(source, **options):
    return read_stream(source, "x1", None, None, labelled=True, **options)


class Folder(data.Dataset):
    """Has what torchvision's ImageFolder has. A row's X is the first letter of its class."""

    def __init__(self, classes, target_transform=None):
        self.class_to_idx = {name: k for k, name in enumerate(classes)}
        self.classes, self.targets = classes, list(range(len(classes))) * 10
        self.target_transform = target_transform

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, k):
        y = self.targets[k]
        return float(ord(self.classes[y][0])), (self.target_transform or int)(y)


class Stream(data.IterableDataset):
    def __init__(self, shuffled):
        self.shuffled = shuffled

    def __iter__(self):
        order = torch.randperm(ROWS) if self.shuffled else range(ROWS)
        return ((k + torch.rand(()), k % 3) for k in order)


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 8, "shuffle": True},
        {"batch_size": 8, "shuffle": True, "drop_last": True, "generator": torch.Generator()},
        {"batch_size": 8, "sampler": data.WeightedRandomSampler(torch.ones(ROWS), 40)},
        {"batch_size": 8, "sampler": data.SubsetRandomSampler(range(10, 30))},
        {"batch_size": 8, "drop_last": True},
        {"batch_sampler": [[9, 3], [40, 3, 7]]},
    ],
)
def test_rows_come_once_in_the_datasets_order_and_values_follow_them(options):
    rows = read(data.DataLoader(NUMBERED, **options))
    assert rows.x.tolist() == rows.places.tolist() == sorted(set(rows.places))
    assert rows.aligned(np.arange(ROWS), "weights").tolist() == rows.x.tolist()


def test_shuffling_changes_no_answer():
    rng = np.random.default_rng(0)
    old, new = (data.TensorDataset(*torch.tensor(rng.normal(size=(2, 90)))) for _ in range(2))
    weights = (None, rng.uniform(1, 3, 90))
    shuffled = data.DataLoader(new, 16, shuffle=True, drop_last=True)
    found = [c2st.conditional_test(old, each, weights=weights).pvalue for each in (new, shuffled)]
    assert found[0] == found[1]


def test_values_may_follow_a_fixed_sampler_unless_that_is_ambiguous():
    some = read(data.DataLoader(NUMBERED, 2, sampler=[9, 3, 9, 7]))
    assert some.aligned([9, 3, 9, 7], "time") == [3, 7, 9]
    backwards = read(data.DataLoader(NUMBERED, 8, sampler=range(ROWS)[::-1]))
    with pytest.raises(c2st.InputError, match="could follow the dataset's order"):
        backwards.aligned(np.arange(ROWS), "time")


def test_values_are_refused_beside_a_stream_that_shuffles_itself():
    assert read(Stream(shuffled=False)).aligned(range(ROWS), "weights") == range(ROWS)
    with pytest.raises(c2st.InputError, match="another order on each pass"):
        read(Stream(shuffled=True)).aligned(range(ROWS), "weights")


def test_classes_keep_their_names_under_wrappers_that_number_them_differently():
    both = data.ConcatDataset([Folder(["bee", "cat"]), Folder(["ant", "bee", "cat"])])
    rows = read(data.DataLoader(data.Subset(both, range(5, 45)), 7, shuffle=True))
    assert [ord(rows.classes[y][0]) for y in rows.y] == rows.x.tolist()


def test_renumbered_classes_lose_their_names():
    def swap(rows):
        x, y = data.default_collate(rows)
        return x, 1 - y

    assert read(Folder(["bee", "cat"])).classes == ["bee", "cat"]
    assert read(Folder(["bee", "cat"], lambda y: 1 - y)).classes is None
    assert read(data.DataLoader(Folder(["bee", "cat"]), 4, collate_fn=swap)).classes is None


def table(**columns):
    label = datasets.ClassLabel(names=["no", "yes"])
    return datasets.Dataset.from_dict({**columns, "kind": [0, 1] * 2}).cast_column("kind", label)


@pytest.mark.parametrize("wrap", [lambda rows: rows, lambda rows: data.Subset(rows, range(4))])
def test_a_column_is_left_out_only_if_hidden_or_an_identifier(wrap):
    rows = table(a=[0.5] * 4, id=[1, 2, 3, 4], shop_id=[1, 1, 2, 2], leak=[0, 1] * 2)
    found = read(wrap(rows.with_format(None, columns=["a", "id", "shop_id", "kind"])))
    assert list(found.x) == ["a", "shop_id"] and found.classes == ["no", "yes"]


@pytest.mark.parametrize(
    "source",
    [
        table(text=["a b"] * 4, title=["c d"] * 4),
        table(x=[0.5] * 4, z=[0.5] * 4),
        table(a=[0.5] * 4, y=[0.5] * 4),
        iter([{"image": torch.zeros(4, 3), "y": torch.zeros(4), "label": torch.zeros(4)}]),
        iter([{"text": ["a"], "question": ["what is it for"], "label": torch.zeros(1)}]),
    ],
)
def test_keys_that_can_be_read_in_two_ways_must_be_named(source):
    with pytest.raises(c2st.InputError, match="columns="):
        read(source)


@pytest.mark.parametrize("wrap", [iter, lambda rows: map(tuple, rows), lambda r: (b for b in r)])
def test_values_are_refused_beside_an_iterator_of_a_loader_that_shuffles(wrap):
    assert read(wrap(data.DataLoader(NUMBERED, 8))).aligned(range(ROWS), "time") == range(ROWS)
    with pytest.raises(c2st.InputError, match="another order on each pass"):
        read(wrap(data.DataLoader(NUMBERED, 8, shuffle=True))).aligned(range(ROWS), "time")


def test_values_follow_rows_that_the_collator_sorts_or_are_refused():
    def by_class(rows):
        return data.default_collate(sorted(rows, key=lambda row: row[1]))

    loader = data.DataLoader(NUMBERED, 8, collate_fn=by_class)
    rows = read(loader)
    assert rows.aligned(np.arange(ROWS), "clusters").tolist() == rows.x.tolist()
    for source in (iter(loader), data.DataLoader(Stream(False), 8, collate_fn=by_class)):
        with pytest.raises(c2st.InputError, match="the collator puts in another order"):
            read(source).aligned(np.arange(ROWS), "clusters")
