"""The callback changes nothing that training depends on, and no failure of its own ends a run."""

import itertools
import queue
import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, default_collate

from tests.monitor.support import Idle, Rows, Stream, blobs, trainer, watched
from torch_c2st import InputError
from torch_c2st.data.encoders.encoder import Encoder
from torch_c2st.monitor import ShiftCallback
from torch_c2st.monitor.reading import LoopReader
from torch_c2st.runtime import Rng

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|Shift test|shifted)")
slow = pytest.mark.slow
X, Y = blobs(0, 96)
HELD = DataLoader(Rows(*blobs(1, 96, wrong=True)), 32)
NOISE, CALLS, ROWS = np.random.default_rng(0), 0, iter(())


class Counting(Rows):
    shared = random.Random()

    def __init__(self, records=0):
        super().__init__(X.clone(), Y)
        self.reads, self.turns, self.seen = 0, itertools.count(), []
        self.records = [object() for _ in range(records)]
        self.deep = [[[[[[[[{"rng": torch.Generator()}]]]]]]]]
        self.shared.seed(0)

    def __getitem__(self, k):
        global CALLS
        CALLS, self.reads = CALLS + 1, self.reads + 1
        self.seen.append(k)
        self.lazy = getattr(self, "lazy", None) or random.Random(1)
        own = torch.rand((), generator=self.deep[0][0][0][0][0][0][0][0]["rng"])
        counts = CALLS + self.reads + next(self.turns) + len(self.seen)
        self.x[k] += 0.01
        noise = own + NOISE.random() + self.shared.random() + self.lazy.random() + counts % 7
        return self.x[k] + noise / 10, self.y[k]


def counting_collator():
    calls = 0

    def collate(rows):
        nonlocal calls
        calls += 1
        rows[0][0].mul_(1.01)
        x, y = default_collate(rows)
        return x + calls / 100, y

    return DataLoader(Rows(X.clone(), Y), 16, collate_fn=collate)


def one_shot(where):
    global ROWS
    ROWS = rows = (row for row in zip(X, Y))
    waiting = queue.Queue()
    for row in [*zip(X, Y), None]:
        waiting.put(row)
    held = Stream(None)
    held.rows = rows.__iter__
    stream = {
        "closure": Stream(lambda: rows),
        "global": Stream(lambda: ROWS),
        "attribute": held,
        "queue": Stream(lambda: iter(waiting.get_nowait, None)),
    }[where]
    return DataLoader(stream, 16)


LOADERS = {
    "dataset": lambda: DataLoader(Counting(), 16, True),
    "large dataset": lambda: DataLoader(Counting(40_000), 16, True),
    "collator": counting_collator,
    "generator": lambda: (batch for batch in DataLoader(Rows(X, Y), 16)),
    **{k: lambda k=k: one_shot(k) for k in ("closure", "global", "attribute", "queue")},
    "workers": lambda: DataLoader(Counting(), 16, True, num_workers=1, persistent_workers=True),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=slow) if n in ("workers", "large dataset") else n for n in LOADERS],
)
def test_training_gets_the_same_batches(name):
    def batches(*callbacks):
        global CALLS, NOISE
        CALLS, NOISE, model = 0, np.random.default_rng(0), Idle()
        torch.manual_seed(0)
        trainer(*callbacks, max_epochs=1 + (name == "workers")).fit(model, LOADERS[name](), HELD)
        return torch.cat([x for x, _ in model.batches])

    assert torch.equal(batches(), batches(ShiftCallback(every_n_steps=4)))


@slow
def test_the_hooks_of_a_model_keep_their_state():
    class Hooked(Idle):
        calls, rng = 0, None

        def on_after_batch_transfer(self, batch, place):
            self.calls, self.rng = self.calls + 1, self.rng or random.Random(0)
            return batch[0].add_(self.rng.random() / self.calls), batch[1]

    def batches(*callbacks):
        trainer(*callbacks).fit(model := Hooked(), DataLoader(Rows(X, Y), 16), HELD)
        return torch.cat([x for x, _ in model.batches])

    assert torch.equal(batches(), batches(ShiftCallback(layer="net.2")))


@pytest.mark.parametrize(
    ("train", "val", "reason"),
    [
        (lambda: one_shot("closure"), HELD, "would take rows from training"),
        (lambda: one_shot("queue"), HELD, "would take rows from training"),
        (lambda: DataLoader([{"what": 1}] * 50, 5), HELD, "none names the input"),
        (lambda: DataLoader(Rows(X[:, :3], Y), 16), HELD, "columns differ"),
        (lambda: DataLoader(Rows(X, Y), 16), None, "Pass current="),
    ],
)
def test_what_cannot_be_read_is_said_before_training(train, val, reason):
    class Listening(Idle):
        def on_train_batch_start(self, *_):
            assert any(reason in str(each.message) for each in caught)

    callback = ShiftCallback(on_alarm="stop")
    with pytest.warns(UserWarning, match=reason) as caught:
        trainer(callback, limit_train_batches=1).fit(Listening(), train(), val)
    assert [look["ready"] for look in callback.history] == [0, 0]
    assert sum(reason in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"unpack": lambda batch: batch["x"]},
        {"encoder": torch.nn.Linear(9, 2)},
        {"layer": "net.9"},
        {"reference": iter([])},
    ],
)
def test_a_mistake_in_an_argument_is_an_error_before_training(options):
    run = trainer(ShiftCallback(**options))
    with pytest.raises(InputError):
        run.fit(Idle(), DataLoader(Rows(X, Y), 16), HELD)
    assert run.global_step == 0


@pytest.mark.parametrize(("call", "alarm"), [("conditional_test", 0), ("diagnose_shift", 1)])
def test_a_failure_in_a_look_costs_no_run(monkeypatch, call, alarm):
    monkeypatch.setattr(f"torch_c2st.api.{call}", lambda *_, **__: 1 / 0)
    x, y = blobs(1, 96)
    callback, said = watched(DataLoader(Rows(X, Y), 16), DataLoader(Rows(x, 3 - y), 32))
    assert callback.history[0]["alarm"] == alarm and "ZeroDivisionError" in " ".join(said)


def test_a_pipeline_is_whole_again_after_a_look_that_fails():
    steps = torch.nn.Sequential(dropout := torch.nn.Dropout(0.1))
    reader = LoopReader(None, None, Encoder(lambda x: 1 / 0, "encoder", None), X.device, None)
    with pytest.raises(InputError, match="ZeroDivisionError") as kept:
        reader.read({}, DataLoader(Rows(X, Y, steps), 16), 96, Rng(0))
    assert kept.tb and steps[0] is dropout


def test_the_encoders_notes_are_told():
    class Cutting(ShiftCallback):
        def __post_init__(self):
            super().__post_init__()
            self._encoder.__class__ = type("Noting", (type(self._encoder),), {"notes": ["Cut."]})

    with pytest.warns(UserWarning, match="Shift test: Cut"):
        trainer(Cutting(encoder=torch.tanh), max_steps=1).fit(Idle(), HELD, HELD)
