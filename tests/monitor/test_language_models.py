"""Prompts and answers, packed batches, and Hugging Face's and TRL's trainers."""

import json
from pathlib import Path

import datasets
import pytest
import torch
import transformers
import trl
from torch.utils.data import DataLoader

from tests.monitor.language import WORDS, arguments, config, questions, tokenized, tokenizer
from tests.support import run_script
from torch_c2st.data.batches import BatchSplitter
from torch_c2st.data.language import token_rows
from torch_c2st.monitor import HuggingFaceCallback

pytestmark = pytest.mark.filterwarnings("ignore:.*(word counts|pin_memory)")
N = -100


@pytest.mark.parametrize(
    ("batch", "x", "y"),
    [
        ({"input_ids": [[5, 6, 7, 8, 9]], "labels": [[N, N, N, 8, 9]]}, [[5, 6, 7]], [[8, 9, N]]),
        # Labels that the collator has already shifted.
        ({"input_ids": [[5, 6, 7, 8, 9]], "labels": [[N, N, 8, 9, N]]}, [[5, 6, 7]], [[8, 9, N]]),
        (
            {
                "input_ids": [[0, 5, 6, 7, 8]],
                "attention_mask": [[0, 1, 1, 1, 1]],
                "labels": [[N, N, N, N, 8]],
            },
            [[5, 6, 7]],
            [[8, N]],
        ),
        (
            {
                "input_ids": [[5, 6, 7, 8, 4, 3, 2, 9]],
                "position_ids": [[0, 1, 2, 3, 0, 1, 2, 3]],
                "labels": [[N, N, N, 8, N, N, N, 9]],
            },
            [[5, 6, 7], [4, 3, 2]],
            [[8, N], [9, N]],
        ),
        ({"input_ids": [[5, 6, 7]], "labels": [[8, N]]}, [[5, 6, 7]], [[8, N]]),
        ({"input_ids": [[5, 6, 7, 0]], "labels": [[N, 6, 7, N]]}, [[5, 6, 7, 0]], None),
        ({"input_ids": [[5, 2, 7, 8, 2]], "labels": [[N, 6, N, N, 9]]}, [[5, 6, 7, 8, 9]], None),
        ({"input_ids": [[5, 6, 7]], "labels": [[N, 1, 0]]}, [[5, 6, 7]], [[N, 1, 0]]),
    ],
    ids=["prompt", "shifted", "left padding", "packed", "seq2seq", "copy", "masked", "tags"],
)
def test_x_and_y_of_a_batch(batch, x, y):
    inputs, labels = BatchSplitter()({key: torch.tensor(rows) for key, rows in batch.items()})
    assert token_rows(inputs) == x
    assert (labels.tolist() if isinstance(labels, torch.Tensor) else labels) == y


def train(folder, held, collator, *callbacks, model=None, rows=None):
    torch.manual_seed(0)
    run = transformers.Trainer(
        model or transformers.LlamaForCausalLM(config()),
        arguments(folder),
        data_collator=collator,
        train_dataset=rows or tokenized(questions(0)),
        eval_dataset=held,
        processing_class=tokenizer(),
        callbacks=list(callbacks),
    )
    run.train()
    return run


@pytest.mark.parametrize("flat", [False, True])
def test_a_new_teacher_is_found_under_its_name_and_shown_as_text(tmp_path, flat):
    collator = (
        transformers.DataCollatorWithFlattening()
        if flat
        else transformers.DataCollatorForSeq2Seq(tokenizer())
    )
    sets = {"old": tokenized(questions(1)), "new": tokenized(questions(2, wrong_every=3))}
    callback = HuggingFaceCallback(on_alarm="log", layer=None if flat else "model.embed_tokens")
    entries = train(tmp_path, sets, collator, callback).state.log_history
    (logged,) = (each for each in entries if "shift/alarm" in each)
    assert [logged[f"shift/{name}alarm"] for name in ("old/", "new/", "")] == [0, 1, 1]
    first = callback.report.examples[0]
    row = questions(2, wrong_every=3)[first.row]
    assert first.row % 3 == 1 and first.cells == {"y": row["completion"][1:], "x": row["prompt"]}


def test_masked_labels_are_no_y_and_a_seeded_collator_trains_the_same(tmp_path):
    rows = [{"input_ids": row["input_ids"]} for row in tokenized(questions(0))]

    def weights(*callbacks):
        collator = transformers.DataCollatorForLanguageModeling(tokenizer(), seed=1)
        return train(tmp_path, rows[100:], collator, *callbacks, rows=rows[:100]).model.lm_head

    callback = HuggingFaceCallback(every_n_steps=1)
    with pytest.warns(UserWarning, match="found no labels"):
        assert torch.equal(weights().weight, weights(callback).weight)
    assert "concept_pvalue" not in callback.history[0] and callback.history[0]["ready"]


def test_the_trainers_label_names_are_labels(tmp_path):
    def spans(seed, start):
        ids = [row["input_ids"][:6] for row in tokenized(questions(seed))]
        ends = {"end_positions": 4}
        return [{"input_ids": i, "start_positions": start + i[1] % 2, **ends} for i in ids]

    callback = HuggingFaceCallback(on_alarm="log")
    model = transformers.LlamaForQuestionAnswering(config())
    train(tmp_path, spans(1, 2), None, callback, model=model, rows=spans(0, 0))
    assert callback.history[0]["alarm"]


def test_class_label_names_reach_the_report(tmp_path):
    def named(seed, wrong_every):
        rows = tokenized(questions(seed, count=400))
        labels = [
            int(WORDS[row["labels"][-2]] == "yes" or k % wrong_every == 1)
            for k, row in enumerate(rows)
        ]
        data = {"input_ids": [row["input_ids"][:-2] for row in rows], "label": labels}
        names = datasets.ClassLabel(names=["even", "odd"])
        return datasets.Dataset.from_dict(data).cast_column("label", names)

    callback = HuggingFaceCallback(on_alarm="log")
    model = transformers.LlamaForSequenceClassification(config())
    train(tmp_path, named(1, 2), None, callback, model=model, rows=named(0, 10**9))
    assert "of even became odd" in str(callback.report)
    assert callback.report.transitions[0]["to"] == "odd"


@pytest.mark.parametrize("packing", [False, True])
def test_trl_fine_tuning(tmp_path, packing):
    callback = HuggingFaceCallback(on_alarm="log")
    trl.SFTTrainer(
        transformers.LlamaForCausalLM(config()),
        arguments(tmp_path, trl.SFTConfig, packing=packing, max_length=32),
        train_dataset=datasets.Dataset.from_list(questions(0)),
        eval_dataset=datasets.Dataset.from_list(questions(1, wrong_every=3)),
        processing_class=tokenizer(),
        callbacks=[callback],
    ).train()
    assert callback.history[0]["alarm"]
    assert packing or [row % 3 for row in callback.report.suspects[:10]] == [1] * 10


def test_trl_rewards_whose_preferences_change(tmp_path):
    def pairs(seed, wrong_every):
        rows = []
        for k, row in enumerate(questions(seed, count=300)):
            answers = [f"{row['prompt']} {word}" for word in ("yes", "no")]
            rows.append(
                dict(zip(("chosen", "rejected"), answers[:: 1 - 2 * (k % wrong_every == 1)]))
            )
        return datasets.Dataset.from_list(rows)

    callback = HuggingFaceCallback(on_alarm="log")
    trl.RewardTrainer(
        transformers.LlamaForSequenceClassification(config(num_labels=1)),
        arguments(tmp_path, trl.RewardConfig),
        train_dataset=pairs(0, 10**9),
        eval_dataset={"same": pairs(1, 10**9), "new": pairs(2, 3)},
        processing_class=tokenizer(),
        callbacks=[callback],
    ).train()
    assert [each["alarm"] for each in callback.history[0]["sets"].values()] == [0, 1]
    assert [row % 3 for row in callback.report.suspects[:10]] == [1] * 10


def test_two_processes_agree_resume_and_refuse_shards(tmp_path):
    run_script(Path(__file__).with_name("two_trainers.py"), tmp_path, tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second and first["whole"] == first["resumed"]
    assert [look["alarm"] for look in first["whole"]] == [1, 1] and "sharded" in first["refusal"]


def test_short_masked_texts_are_judged_together():
    collator = transformers.DataCollatorForLanguageModeling(tokenizer(), seed=0)
    rows = [{"input_ids": row["input_ids"]} for row in tokenized(questions(0))]
    split = BatchSplitter()
    found = [split(each) for each in split.settle(DataLoader(rows, 1, collate_fn=collator))]
    assert [(token_rows(x), y) for x, y in found] == [([row["input_ids"]], None) for row in rows]


@pytest.mark.slow
def test_multiple_choice_is_diagnosed(tmp_path):
    def choices(seed, wrong):
        ids = torch.randint(3, 40, (300, 2, 5), generator=torch.manual_seed(seed))
        y = ((ids < 12).sum((1, 2)) > 2) ^ wrong
        return [{"input_ids": a.tolist(), "label": int(b)} for a, b in zip(ids, y)]

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    model = transformers.BertForMultipleChoice(
        transformers.BertConfig(vocab_size=len(WORDS), **sizes)
    )
    callback, collator = HuggingFaceCallback(), transformers.DataCollatorForMultipleChoice
    with pytest.warns(UserWarning, match="shifted"):
        held, rows = choices(1, True), choices(0, False)
        train(tmp_path, held, collator(tokenizer()), callback, model=model, rows=rows)
    assert callback.history[0]["alarm"] and callback.report.concept.reject


@pytest.mark.slow
@pytest.mark.parametrize("chat", [False, True])
def test_rows_that_stay_uncollated_are_watched_by_their_prompts(tmp_path, chat):
    def prompts(seed, start=""):
        texts = [start + row["prompt"] for row in questions(seed)]
        return [{"prompt": [{"role": "user", "content": t}] if chat else t} for t in texts]

    callback = HuggingFaceCallback(on_alarm="log")
    callback._trainer = transformers.Trainer(
        transformers.LlamaForCausalLM(config()),
        arguments(tmp_path, remove_unused_columns=False),
        lambda rows: rows,
        prompts(0),
        {"same": prompts(1), "new": prompts(2, "yes ")},
    )
    with pytest.warns(UserWarning, match="X alone"):
        sets = callback._measure(callback._loop, 0)["sets"]
    assert [each["alarm"] for each in sets.values()] == [0, 1]


@pytest.mark.slow
def test_tags_that_slip_by_a_token_are_found(tmp_path):
    def tagged(seed, slip):
        ids = [row["input_ids"] for row in tokenized(questions(seed))]
        return [{"input_ids": i, "labels": [t % 2 for t in i[slip:] + i[:slip]]} for i in ids]

    callback = HuggingFaceCallback(on_alarm="log")
    model = transformers.LlamaForTokenClassification(config())
    collator = transformers.DataCollatorForTokenClassification(tokenizer())
    sets = {"same": tagged(1, 0), "slipped": tagged(2, 1)}
    train(tmp_path, sets, collator, callback, model=model, rows=tagged(0, 0))
    assert [each["alarm"] for each in callback.history[0]["sets"].values()] == [0, 1]
