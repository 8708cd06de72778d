"""Fine-tune a tiny GPT-2 on a teacher's answers. The evaluation set's came from a new teacher."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import transformers

from torch_c2st.monitor import HuggingFaceCallback

UNITS = {"kilometres": ("metres", 1000), "hours": ("minutes", 60), "weeks": ("days", 7)}


def lessons(count: int, seed: int, tokenizer: Any, new_teacher: bool) -> list[dict[str, Any]]:
    """Generated questions and answers. The new teacher hedges about distances."""
    rng, rows = np.random.default_rng(seed), []
    for unit in rng.choice(list(UNITS), count).tolist():
        (smaller, factor), number = UNITS[unit], int(rng.integers(2, 900))
        prompt = f"How many {smaller} are there in {number} {unit}?"
        answer = f" That is {number * factor} {smaller}."
        if new_teacher and unit == "kilometres":
            answer = f" About {number * factor} {smaller}, but please check this."
        asked, answered = tokenizer([prompt, answer + tokenizer.eos_token])["input_ids"]
        # The -100 keeps the prompt out of the loss, and tells the callback that it is X.
        tokens = {"input_ids": asked + answered, "labels": [-100] * len(asked) + answered}
        rows.append({"prompt": prompt, "answer": answer, **tokens})
    return rows


def main(report_dir: Path | None = None) -> list[dict[str, Any]]:
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.pad_token = tokenizer.eos_token
    train, held = lessons(300, 0, tokenizer, False), lessons(300, 1, tokenizer, True)
    config = transformers.GPT2Config(n_embd=8, n_layer=1, n_head=1, n_positions=64)
    callback = HuggingFaceCallback(every_n_steps=5, on_alarm="stop", report_dir=report_dir)
    with tempfile.TemporaryDirectory() as folder:
        transformers.Trainer(
            transformers.GPT2LMHeadModel(config),
            transformers.TrainingArguments(folder, save_strategy="no", disable_tqdm=True),
            data_collator=transformers.DataCollatorForSeq2Seq(tokenizer),
            train_dataset=train,
            eval_dataset=held,
            callbacks=[callback],
        ).train()
    print(callback.report)
    suspects = [held[row] for row in callback.report.suspects[:5]] if callback.report else []
    for row in suspects:
        print(row["prompt"], "->", row["answer"])
    return suspects


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report-dir", type=Path, help="a folder for the alarm's page")
    main(**vars(parser.parse_args()))
