"""Shift checks as a callback of Hugging Face's Trainer."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.data import DataLoader

from torch_c2st import formats
from torch_c2st.data.batches import Y_KEYS
from torch_c2st.data.encoders.encoder import BATCH_ROWS
from torch_c2st.data.tables.forms import has_tokens
from torch_c2st.errors import import_extra, require
from torch_c2st.monitor.layers import require_unsharded
from torch_c2st.monitor.loggers import send_to_tensorboard
from torch_c2st.monitor.reading import PREFERENCES, BatchReader, decoder
from torch_c2st.monitor.sampling import own_collator
from torch_c2st.monitor.watch import Record, Sources, Watch, named_sets, on_rank_zero

if TYPE_CHECKING:
    from transformers import TrainerCallback
else:
    TrainerCallback = import_extra("transformers", "encoders").TrainerCallback


# The columns of a pair of answers, in TRL's trainers of rewards and preferences.
_CHOSEN = ("chosen_ids", "chosen_input_ids")


@dataclass(frozen=True)
class _Collate:
    """The Trainer's collator, on the columns that it would keep."""

    collate: Any
    kept: frozenset[str] | None

    def __copy__(self) -> "_Collate":
        return _Collate(own_collator(self.collate), self.kept)

    def __call__(self, rows: list[Any]) -> Any:
        if not isinstance(rows[0], Mapping):
            return self.collate(rows)
        pairs = any(key in rows[0] for key in _CHOSEN)
        batch = self.collate(
            [{k: r[k] for k in r if not self.kept or k in self.kept} for r in rows]
        )
        pairs = pairs and has_tokens(batch) and len(batch["input_ids"]) == 2 * len(rows)
        return {**batch, PREFERENCES: True} if pairs else batch


class HuggingFaceCallback(Watch, TrainerCallback):
    """After each epoch, test the evaluation set against the training set, and log `shift/<key>`.

    It has the `history` and `report` of `ShiftCallback`, and takes the same arguments. `reference`
    and `current` may be datasets, which go through the Trainer's collator. A function as
    `on_alarm` gets (trainer, model, record). Training is the same with and without it.

    >>> callback = HuggingFaceCallback(report_dir="shift", on_alarm="stop")
    """

    def __init__(self, reference: Any = None, current: Any = None, **options: Any) -> None:
        super().__init__(reference=reference, current=current, **options)
        self._trainer: Any = None

    def on_init_end(self, args: Any, state: Any, control: Any, model: Any = None, **_: Any) -> None:
        self._refuse_shards(args, model)
        # Before a checkpoint is loaded, whose weights have seen the training rows.
        self._keep_weights(model)

    def _refuse_shards(self, args: Any, model: Any) -> None:
        if self._runs_the_model(model):
            require_unsharded(model, bool(args.fsdp))

    def on_train_begin(
        self, args: Any, state: Any, control: Any, model: Any = None, **_: Any
    ) -> None:
        self._trainer = _calling_trainer()
        self._refuse_shards(args, model)
        self._keep_weights(model)
        # The Trainer saves and restores its log, so the history is kept there.
        key = f"{self._prefix}look"
        looks = [entry[key] for entry in state.log_history if key in entry]
        self.history = [
            dict(formats.upgraded("look of HuggingFaceCallback", look)["record"]) for look in looks
        ]
        self._together(lambda: self._rehearse(self._sources(), self._read()))

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._keep_weights(self._trainer.model)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._is_due(state.global_step):
            self._look(state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        looked = bool(self.history) and self.history[-1]["step"] == state.global_step
        if (
            self.every_n_steps is None
            and not looked
            and (_epoch(state) + 1) % self.every_n_epochs == 0
        ):
            self._look(state, control)

    def _look(self, state: Any, control: Any) -> None:
        trainer, step = self._trainer, state.global_step
        answer = self._together(lambda: self._measure(self._sources(), self._read(), step))
        record: Record = {**answer, "epoch": _epoch(state), "step": step}
        self.history.append(record)
        # Logging clears the flag by which the Trainer would log its own loss next.
        due = control.should_log
        trainer.log(self._logged(answer))
        control.should_log = due
        state.log_history[-1][f"{self._prefix}look"] = {
            "format_version": formats.VERSIONS["look of HuggingFaceCallback"],
            "record": copy.deepcopy(record),
        }
        for name, report in self._explained.items():
            for callback in trainer.callback_handler.callbacks:
                if (writer := getattr(callback, "tb_writer", None)) is not None:
                    figures = [report.plot()] if find_spec("matplotlib") else []
                    send_to_tensorboard(str(report), figures, writer, self._prefix_of(name), step)
        if callable(self.on_alarm):
            if record["alarm"]:
                self.on_alarm(trainer, trainer.model, record)
            return
        control.should_training_stop |= bool(record["alarm"]) and self.on_alarm == "stop"
        if state.is_world_process_zero:
            self._announce(record)

    def _together(self, work: Any) -> Any:
        def broadcast(value: Any) -> Any:
            values = [value]
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.broadcast_object_list(values)
            return values[0]

        return on_rank_zero(work, self._trainer.is_world_process_zero(), broadcast)

    def _read(self) -> BatchReader:
        model, device = self._trainer.model, self._trainer.args.device

        def moved(batch: Any) -> Any:
            if not isinstance(batch, Mapping):
                return batch
            return {
                key: value.to(device) if hasattr(value, "to") else value
                for key, value in batch.items()
            }

        decode = decoder(self._trainer.processing_class, self._trainer.data_collator)
        return self._reader(model, device, moved, decode)

    def _take_apart(self, batch: Any) -> tuple[Any, Any]:
        """Labels may have the Trainer's own `label_names`, such as the two ends of a span."""
        if not isinstance(batch, Mapping) or any(key in batch for key in Y_KEYS):
            return super()._take_apart(batch)
        labels = [torch.as_tensor(batch[key]) for key in self._trainer.label_names if key in batch]
        if len(labels) > 1:
            labels = [torch.cat([each.reshape(len(each), -1) for each in labels], 1)]
        return super()._take_apart({**batch, "labels": labels[0]} if labels else batch)

    def _sources(self) -> Sources:
        trainer = self._trainer
        reference = trainer.train_dataset if self.reference is None else self.reference
        current = trainer.eval_dataset if self.current is None else self.current
        for name, source in (("reference", reference), ("current", current)):
            require(
                source is not None,
                f"The Trainer has no data to use as HuggingFaceCallback's {name}. Pass {name}=.",
            )
        sets = {name: self._loader(each) for name, each in named_sets(current).items()}
        return Sources(self._loader(reference), sets)

    def _loader(self, source: Any) -> Any:
        if callable(source):
            return lambda: self._loader(source())
        if isinstance(source, DataLoader):
            return source
        trainer, kept = self._trainer, None
        if trainer.args.remove_unused_columns:
            # The hook by which a subclass names its own columns.
            trainer._set_signature_columns_if_needed()
            kept = frozenset(trainer._signature_columns)
        return DataLoader(source, BATCH_ROWS, collate_fn=_Collate(trainer.data_collator, kept))


def _epoch(state: Any) -> int:
    """Counted from 0, as Lightning does. The Trainer's own is the share of epochs done."""
    return max(0, int((state.epoch or 0) - 1e-6))


def _calling_trainer() -> Any:
    """A callback is never handed its Trainer, nor the evaluation set before a first evaluation."""
    trainer_class, frame = import_extra("transformers", "encoders").Trainer, inspect.currentframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), trainer_class):
        frame = frame.f_back
    require(frame is not None, "HuggingFaceCallback works only inside transformers.Trainer.")
    return frame and frame.f_locals["self"]
