"""The PyTorch side of `tacit bench speed`.

It builds one workload, warms it up and prints a line. Then, for each number on its input, it times
that many runs and prints their median as JSON. Staying alive lets it take turns with tacit without
compiling again.
"""

import argparse
import contextlib
import json
import statistics
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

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
        adapters = LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", fan_in_fan_out=True)
        self.model = get_peft_model(base, adapters).eval()

    def forward(self, tokens: Tensor) -> Tensor:
        logits = self.model(input_ids=tokens[:, :-1], use_cache=False).logits
        return functional.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())


def training_step(options: argparse.Namespace) -> Callable[[], object]:
    model = AdaptedLoss(options.model) if options.model else NextTokenLoss(options)
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    loss_of = torch.compile(model) if options.compile else model
    adamw = torch.optim.AdamW(weights, lr=1e-4, fused=True)

    def step() -> None:
        with torch.autocast("cpu", torch.bfloat16, enabled=options.precision == "bf16"):
            loss = loss_of(torch.randint(options.vocab, (options.batch, options.seq + 1)))
        loss.backward()
        nn.utils.clip_grad_norm_(weights, max_norm=1.0)
        adamw.step()
        adamw.zero_grad()

    return step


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


def peak_memory_mb() -> int | None:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) // 1024
    return None


def report(work: Callable[[], object], count: int) -> None:
    seconds = []
    for _ in range(count):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    versions = f"PyTorch {version('torch')}, transformers {version('transformers')}."
    result = {"ms": 1000 * statistics.median(seconds), "peak_memory_mb": peak_memory_mb(), "versions": versions}
    print(json.dumps(result), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=["step", "generate"])
    for size in ["layers", "dim", "heads", "seq", "batch", "vocab", "threads"]:
        parser.add_argument(f"--{size}", type=int, required=True)
    parser.add_argument("--prompt", type=int, default=1)
    parser.add_argument("--model")
    parser.add_argument("--precision", choices=["f32", "bf16"], default="f32")
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()

    torch.set_num_threads(options.threads)
    training = options.workload == "step"
    work = training_step(options) if training else generation(options)
    report(work, WARM_UP_STEPS if training else 1)
    for line in sys.stdin:
        report(work, int(line))


if __name__ == "__main__":
    main()
