"""Shift checks as a callback of Hugging Face's Trainer."""

import copy
import inspect
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader

from torch_c2st import formats
from torch_c2st.data.batches import Y_KEYS, collate
from torch_c2st.data.encoders.encoder import BATCH_ROWS
from torch_c2st.data.language import decoder
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import import_extra, require
from torch_c2st.monitor.feed import PREFERENCES
from torch_c2st.monitor.judging import Record
from torch_c2st.monitor.layers import require_unsharded
from torch_c2st.monitor.loggers import send_to_tensorboard
from torch_c2st.monitor.reading import loaders_in
from torch_c2st.monitor.watch import Loop, Watch, on_rank_zero

if TYPE_CHECKING:
    from transformers import TrainerCallback
else:
    TrainerCallback = import_extra("transformers", "encoders").TrainerCallback


# The columns of a pair of answers, in TRL's trainers of rewards and preferences.
_CHOSEN = ("chosen_ids", "chosen_input_ids")


def _collate(collator: Any, kept: list[str] | None, rows: list[Any]) -> Any:
    """The Trainer's collator, on the columns that it would keep."""
    if not isinstance(rows[0], Mapping):
        return collator(rows)
    batch = collator([{k: row[k] for k in row if not kept or k in kept} for row in rows])
    if isinstance(batch, list) and isinstance(batch[0], Mapping):
        # A trainer that generates its answers, as GRPO's does, keeps the rows as they are.
        prompts = [row.get("prompt") for row in batch]
        return collate(batch) if None in prompts else {"text": list(map(_text, prompts))}
    pairs = any(key in rows[0] for key in _CHOSEN) and has_tokens(batch)
    if pairs and len(batch["input_ids"]) == 2 * len(rows):
        return {**batch, PREFERENCES: True}
    return batch


def _text(prompt: Any) -> str:
    """Of a string, a conversation, or a message's parts."""
    if isinstance(prompt, Mapping):
        return _text(prompt.get("content") or prompt.get("text") or "")
    return " ".join(map(_text, prompt)) if isinstance(prompt, list) else str(prompt)


class HuggingFaceCallback(Watch, TrainerCallback):
    """After each epoch, test the evaluation set against the training set, and log `shift/<key>`.

    It has the `history` and `report` of `ShiftCallback`, and takes the same arguments. `reference`
    and `current` may be datasets, which go through the Trainer's collator. A function as
    `on_alarm` gets (trainer, model, record). Training is the same with and without it.

    >>> callback = HuggingFaceCallback(report_dir="shift", on_alarm="stop")
    """

    _trainer: Any = None

    def on_init_end(self, args: Any, state: Any, control: Any, model: Any = None, **_: Any) -> None:
        if self._runs_the_model(model):
            require_unsharded(model, bool(args.fsdp))
        # Before a checkpoint is loaded, whose weights have seen the training rows.
        self._keep_weights(model)

    def on_train_begin(
        self, args: Any, state: Any, control: Any, model: Any = None, **_: Any
    ) -> None:
        self._trainer = _calling_trainer()
        self.on_init_end(args, state, control, model)
        # The Trainer saves and restores its log, so the history is kept there.
        key = f"{self._prefix}look"
        looks = [entry[key] for entry in state.log_history if key in entry]
        self.history = [
            dict(formats.upgraded("look of HuggingFaceCallback", look)["record"]) for look in looks
        ]
        self._together(lambda: self._rehearse(self._loop()))

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._keep_weights(self._trainer.model)

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._notice_a_thaw(self._trainer.model)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._is_due(state.global_step):
            self._look(state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        looked = bool(self.history) and self.history[-1]["step"] == state.global_step
        if self._ends_a_period(_epoch(state)) and not looked:
            self._look(state, control)

    def _look(self, state: Any, control: Any) -> None:
        trainer, step = self._trainer, state.global_step
        answer = self._together(lambda: self._measure(self._loop, step))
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
                if getattr(callback, "tb_writer", None) is not None:
                    with self._harmless("A report could not be logged"):
                        send_to_tensorboard(report, callback.tb_writer, self._prefix_of(name), step)
        if self._react(record, trainer, trainer.model, state.is_world_process_zero):
            control.should_training_stop = True

    def _together(self, work: Any) -> Any:
        def broadcast(value: Any) -> Any:
            values = [value]
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.broadcast_object_list(values)
            return values[0]

        return on_rank_zero(work, self._trainer.is_world_process_zero(), broadcast)

    def _loop(self) -> Loop:
        trainer = self._trainer
        decode = decoder(trainer.processing_class, trainer.data_collator)
        reader = self._reader(trainer.model, trainer.args.device, self._prepared, decode)
        reference = trainer.train_dataset if self.reference is None else self.reference
        sets = loaders_in(trainer.eval_dataset if self.current is None else self.current)
        model = trainer.model if self._runs_the_model(trainer.model) else None
        owners = [trainer.train_dataset, trainer.eval_dataset, trainer.data_collator, model]
        sets = {name: self._loader(each) for name, each in sets.items()}
        return Loop(self._loader(reference), sets, reader, owners)

    def _prepared(self, batch: Any) -> Any:
        """Labels may have the Trainer's own `label_names`, such as the two ends of a span."""
        trainer = self._trainer
        if not isinstance(batch, Mapping):
            return batch
        if self._runs_the_model(trainer.model):
            batch = apply_to_collection(dict(batch), Tensor, Tensor.to, trainer.args.device)
        names = [key for key in trainer.label_names if key in batch]
        if self.unpack or not names or any(key in batch for key in Y_KEYS):
            return batch
        labels = [torch.as_tensor(batch[key]) for key in names]
        if len(labels) > 1:
            labels = [torch.cat([each.reshape(len(each), -1) for each in labels], 1)]
        return {key: batch[key] for key in batch if key not in names} | {"labels": labels[0]}

    def _loader(self, source: Any) -> Any:
        if callable(source):
            return lambda: self._loader(source())
        if source is None or isinstance(source, DataLoader):
            return source
        if list(several := loaders_in(source)) != [""]:
            return {name: self._loader(each) for name, each in several.items()}
        trainer, kept = self._trainer, None
        if trainer.args.remove_unused_columns:
            # The hook by which a subclass names its own columns.
            trainer._set_signature_columns_if_needed()
            kept = trainer._signature_columns
        # The model's own batches are the largest that a layer is known to take.
        size = trainer.args.eval_batch_size if self._runs_the_model(trainer.model) else BATCH_ROWS
        return DataLoader(source, size, collate_fn=partial(_collate, trainer.data_collator, kept))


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
