"""Run by test_language_models.py: Hugging Face's Trainer in two gloo processes."""

import json
import os
import socket
import sys
from pathlib import Path

import torch
import transformers
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from tests.monitor.language import arguments, config, questions, tokenized, tokenizer
from torch_c2st import InputError
from torch_c2st.monitor import HuggingFaceCallback


def history(folder, resume=None, sharded=False):
    torch.manual_seed(0)
    callback = HuggingFaceCallback(layer="model.embed_tokens", every_n_steps=1, on_alarm="log")
    model = transformers.LlamaForCausalLM(config())
    transformers.Trainer(
        fully_shard(model, mesh=init_device_mesh("cpu", (2,))) if sharded else model,
        arguments(folder, save_strategy="steps", save_steps=1, ddp_backend="gloo"),
        data_collator=transformers.DataCollatorForSeq2Seq(tokenizer()),
        train_dataset=tokenized(questions(0)),
        eval_dataset=tokenized(questions(1, wrong_every=3)),
        callbacks=[callback],
    ).train(resume_from_checkpoint=resume)
    return callback.history


def work(rank, folder):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    found = {"whole": history(folder / "whole")}
    torch.distributed.barrier()
    found["resumed"] = history(folder / "resumed", str(folder / "whole/checkpoint-1"))
    try:
        history(folder / "sharded", sharded=True)
    except InputError as error:
        found["refusal"] = str(error)
    (folder / f"{rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=port, WORLD_SIZE="2")
    method = "fork" if sys.platform == "linux" else "spawn"
    torch.multiprocessing.start_processes(work, (Path(sys.argv[1]),), 2, start_method=method)
