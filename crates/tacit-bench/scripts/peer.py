"""The PyTorch side of `tacit bench speed`. It builds one workload, and takes turns with tacit."""

import argparse
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from turns import take_turns

WARM_UP_STEPS = 3


class Layer(nn.Module):
    """A pre-norm block with one fused projection for queries, keys and values."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.head_size = width // heads
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU("tanh"), nn.Linear(4 * width, width)
        )

    def forward(self, states: Tensor) -> Tensor:
        by_head = self.project(states).unflatten(-1, (-1, self.head_size)).transpose(1, 2)
        attended = functional.scaled_dot_product_attention(*by_head.chunk(3, dim=1), is_causal=True)
        states = states + self.merge(attended.transpose(1, 2).flatten(2))
        return states + self.mlp(states)


class NextTokenLoss(nn.Module):
    """The model of `tacit bench step`: learned positions, tied embeddings, a target at every place."""

    def __init__(self, shape: argparse.Namespace) -> None:
        super().__init__()
        self.embedding = nn.Embedding(shape.vocab, shape.dim)
        self.places = nn.Embedding(shape.seq, shape.dim)
        self.body = nn.Sequential(
            *[Layer(shape.dim, shape.heads) for _ in range(shape.layers)], nn.LayerNorm(shape.dim)
        )
        for table in (self.embedding, self.places):
            nn.init.normal_(table.weight, std=0.02)

    def forward(self, tokens: Tensor) -> Tensor:
        states = self.body(self.embedding(tokens[:, :-1]) + self.places.weight)
        logits = functional.linear(states.flatten(0, 1), self.embedding.weight)
        return functional.cross_entropy(logits, tokens[:, 1:].flatten())


class AdaptedLoss(nn.Module):
    """A pretrained model without dropout, with PEFT's rank-8 adapters on every linear layer of its blocks."""

    def __init__(self, name: str) -> None:
        from peft import LoraConfig, get_peft_model
        from transformers import AutoModelForCausalLM

        super().__init__()
        base = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        adapters = LoraConfig(
            r=8, lora_alpha=16, target_modules="all-linear", fan_in_fan_out=base.config.model_type == "gpt2"
        )
        self.model = get_peft_model(base, adapters).eval()

    def forward(self, tokens: Tensor) -> Tensor:
        logits = self.model(input_ids=tokens[:, :-1], use_cache=False).logits
        return functional.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())


def update(model: nn.Module, loss_of: Callable[[Any], Tensor], precision: str) -> Callable[[object], None]:
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    adamw = torch.optim.AdamW(weights, lr=1e-4, fused=True)

    def step(batch: object) -> None:
        with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16"):
            loss = loss_of(batch)
        loss.backward()
        nn.utils.clip_grad_norm_(weights, max_norm=1.0)
        adamw.step()
        adamw.zero_grad()

    return step


def training_step(options: argparse.Namespace) -> Callable[[], object]:
    model = AdaptedLoss(options.model) if options.model else NextTokenLoss(options)
    step = update(model, torch.compile(model) if options.compile else model, options.precision)
    return lambda: step(torch.randint(options.vocab, (options.batch, options.seq + 1)))


def step_on_rows(options: argparse.Namespace) -> Callable[[], object]:
    """LoRA on pairs of prompt and answer. Three steps take a short, a middling and a long batch of sorted rows."""
    rows = sorted(json.loads(options.rows.read_text()), key=lambda row: len(row[0]) + len(row[1]))
    starts = itertools.cycle([sixths * max(len(rows) - options.batch, 0) // 6 for sixths in (1, 3, 5)])
    model = AdaptedLoss(options.model).model
    step = update(model, lambda batch: model(**batch, use_cache=False).loss, options.precision)

    def padded(lines: list[list[int]], padding: int) -> Tensor:
        return nn.utils.rnn.pad_sequence([torch.tensor(line) for line in lines], True, padding)

    def next_step() -> int:
        batch = rows[next(starts) :][: options.batch]
        # The padding comes last, so causal attention needs no mask.
        tokens = padded([prompt + answer for prompt, answer in batch], 0)
        step({"input_ids": tokens, "labels": padded([[-100] * len(prompt) + answer for prompt, answer in batch], -100)})
        return sum(len(prompt) + len(answer) - 1 for prompt, answer in batch)

    return next_step


def generation(options: argparse.Namespace) -> Callable[[], object]:
    from transformers import GPT2Config, GPT2LMHeadModel  # Only here, so that training's memory is without it.

    sizes = {"n_layer": options.layers, "n_embd": options.dim, "n_head": options.heads, "n_positions": options.seq}
    model = GPT2LMHeadModel(GPT2Config(vocab_size=options.vocab, **sizes)).eval()
    model.generation_config.eos_token_id = None
    prompts = torch.randint(options.vocab, (options.batch, options.prompt))

    def generate() -> None:
        with torch.inference_mode():
            written = model.generate(
                prompts, attention_mask=torch.ones_like(prompts), max_length=options.seq, use_cache=True
            )
        assert written.shape == (options.batch, options.seq)

    return generate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=["step", "rows", "generate"])
    for size in ["layers", "dim", "heads", "seq", "batch", "vocab", "threads"]:
        parser.add_argument(f"--{size}", type=int)
    parser.add_argument("--prompt", type=int, default=1)
    parser.add_argument("--model")
    parser.add_argument("--rows", type=Path)
    parser.add_argument("--precision", choices=["f32", "bf16"], default="f32")
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()

    torch.set_num_threads(options.threads)
    work = {"step": training_step, "rows": step_on_rows, "generate": generation}[options.workload](options)
    take_turns(work, 1 if options.workload == "generate" else WARM_UP_STEPS, ["torch", "transformers", "peft"])


if __name__ == "__main__":
    main()
