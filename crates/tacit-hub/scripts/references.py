"""Holds tacit to `transformers`. Needs torch, transformers and peft.

    references.py build DIR [NAME...]     tiny random models of each family, with their logits and token ids
    references.py record MODEL_ID DIR     the same figures for a real model
    references.py exports TACIT DIR...    fine-tunes each model with the binary TACIT, and loads its exports
    references.py run TACIT RUN PROMPTS   compares one run's exports on the prompts of a JSON Lines file

The tests of tacit-hub read what `build` wrote into tests/models, or the folder in TACIT_REFERENCES.
"""

import itertools
import json
import subprocess
import sys
import tempfile
import tomllib
from datetime import date
from pathlib import Path
from typing import Any

import torch
import transformers
from peft import AutoPeftModelForCausalLM
from tokenizers import Tokenizer, models, pre_tokenizers, processors, trainers
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

PROMPTS = [
    "The tide comes in",
    "  two leading spaces",
    "Café crème, naïve façade",
    "Boats ⛵ and 🐟 fish!",
    "12 + 345 =\n",
]
CORPUS = ["the tide comes in and the tide goes out", "#### the answer and the question ####"] * 3
CHAT = [
    {"role": "user", "content": "Hello"},
    {"role": "assistant", "content": "Hi"},
    {"role": "user", "content": "The tide?"},
]
# Only eager attention applies Gemma 2's cap.
EXACT = {"dtype": torch.float32, "attn_implementation": "eager"}
NEW_TOKENS = 32
LOGITS_KEPT = 48
TEMPLATE = """{{ bos_token or '' }}{% for message in messages %}
{% if message.role not in ['user', 'assistant', 'system'] %}{{ raise_exception('no such role') }}{% endif %}
{{ '<|turn|>' + message['role'].upper() + '\\n' + message['content'] | trim + '<|over|>\\n' }}
{%- endfor %}{% if add_generation_prompt %}{{ '<|turn|>ASSISTANT\\n' }}{% endif %}"""

SIZES = {
    "hidden_size": 8,
    "intermediate_size": 12,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "max_position_embeddings": 256,
}
LLAMA3_ROPE = {
    "rope_type": "llama3",
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
GROUPED = {**SIZES, "num_key_value_heads": 1}
# Prompts and answers pass this window.
WINDOWED = {**GROUPED, "sliding_window": 5}
GEMMA = {**WINDOWED, "head_dim": 8, "query_pre_attn_scalar": 3}
GEMMA3_ROPE = {
    "full_attention": {"rope_type": "linear", "factor": 4.0, "rope_theta": 900.0},
    "sliding_attention": {"rope_type": "default", "rope_theta": 20.0},
}
LONG_ROPE = {
    "rope_type": "longrope",
    "short_factor": [1.0, 1.5, 3.0],
    "long_factor": [2.0, 4.0, 9.0],
    "partial_rotary_factor": 0.75,
}
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64, "rope_theta": 30.0}
# A name, its model type, its tokenizer's class, how its weights are stored, and its options.
FAMILIES: list[tuple[str, str, str, torch.dtype, dict[str, Any]]] = [
    ("gpt2", "gpt2", "GPT2Tokenizer", torch.float32, {"n_embd": 8, "n_layer": 2, "n_head": 2, "n_positions": 96}),
    ("llama2", "llama", "LlamaTokenizer", torch.float16, SIZES),
    (
        "llama3",
        "llama",
        "PreTrainedTokenizerFast",
        torch.bfloat16,
        {**SIZES, "num_key_value_heads": 1, "head_dim": 8, "rope_parameters": {**LLAMA3_ROPE, "rope_theta": 500.0}},
    ),
    (
        "smollm",
        "llama",
        "GPT2Tokenizer",
        torch.bfloat16,
        {**SIZES, "num_key_value_heads": 1, "tie_word_embeddings": True},
    ),
    ("qwen2", "qwen2", "Qwen2Tokenizer", torch.bfloat16, {**SIZES, "num_key_value_heads": 1}),
    (
        "qwen3",
        "qwen3",
        "Qwen2Tokenizer",
        torch.bfloat16,
        {**SIZES, "num_key_value_heads": 1, "head_dim": 6, "tie_word_embeddings": True},
    ),
    ("gemma", "gemma", "GemmaTokenizer", torch.bfloat16, {**SIZES, "num_key_value_heads": 1, "head_dim": 6}),
    (
        "gemma2",
        "gemma2",
        "GemmaTokenizer",
        torch.bfloat16,
        {**GEMMA, "attn_logit_softcapping": 2.0, "final_logit_softcapping": 3.0},
    ),
    (
        "gemma3",
        "gemma3_text",
        "GemmaTokenizer",
        torch.bfloat16,
        {**GEMMA, "sliding_window_pattern": 2, "rope_parameters": GEMMA3_ROPE},
    ),
    ("smollm3", "smollm3", "GPT2Tokenizer", torch.bfloat16, {**GROUPED, "no_rope_layer_interval": 2}),
    ("mistral", "mistral", "LlamaTokenizer", torch.bfloat16, {**WINDOWED, "head_dim": 6}),
    (
        "phi3",
        "phi3",
        "LlamaTokenizer",
        torch.bfloat16,
        {**WINDOWED, "hidden_size": 16, "original_max_position_embeddings": 128, "rope_parameters": LONG_ROPE},
    ),
    ("olmo2", "olmo2", "GPT2Tokenizer", torch.float32, GROUPED),
    ("neox", "gpt_neox", "GPT2Tokenizer", torch.float16, {**SIZES, "hidden_size": 16, "rotary_pct": 0.5}),
    (
        "qwen2-yarn",
        "qwen2",
        "Qwen2Tokenizer",
        torch.bfloat16,
        {**WINDOWED, "hidden_size": 24, "use_sliding_window": True, "max_window_layers": 1, "rope_parameters": YARN},
    ),
]


def make_tokenizer(class_name: str) -> transformers.PreTrainedTokenizerBase:
    """A tokenizer of a family's own class, with a vocabulary of a few hundred tokens."""
    by_pieces = class_name in ("LlamaTokenizer", "GemmaTokenizer")
    special = ["<unk>", "<s>", "</s>", "<|turn|>", "<|over|>"]
    draft = Tokenizer(models.BPE())
    draft.pre_tokenizer = pre_tokenizers.Metaspace() if by_pieces else pre_tokenizers.ByteLevel(add_prefix_space=False)
    alphabet = [] if by_pieces else pre_tokenizers.ByteLevel.alphabet()
    draft.train_from_iterator(
        CORPUS, trainers.BpeTrainer(special_tokens=special, initial_alphabet=alphabet, show_progress=False)
    )
    trained = json.loads(draft.to_str())["model"]
    vocabulary, merges = trained["vocab"], [tuple(pair) for pair in trained["merges"]]
    for byte in range(256 if by_pieces else 0):
        vocabulary[f"<0x{byte:02X}>"] = len(vocabulary)
    names = {"unk_token": "<unk>", "bos_token": "<s>", "eos_token": "</s>", "extra_special_tokens": special[3:]}
    if class_name == "PreTrainedTokenizerFast":
        draft = transformers.GPT2Tokenizer(vocab=vocabulary, merges=merges, **names).backend_tokenizer
        draft.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 1)])
        return transformers.PreTrainedTokenizerFast(tokenizer_object=draft, **names)
    return getattr(transformers, class_name)(vocab=vocabulary, merges=merges, add_bos_token=by_pieces, **names)


def build(folder: Path, names: list[str]) -> None:
    for name, model_type, tokenizer_class, dtype, options in FAMILIES:
        if names and name not in names:
            continue
        torch.manual_seed(0)
        tokenizer = make_tokenizer(tokenizer_class)
        tokenizer.chat_template = TEMPLATE if name in ("llama3", "qwen3", "gemma") else None
        config = AutoConfig.for_model(
            model_type, vocab_size=len(tokenizer) + 3, bos_token_id=1, eos_token_id=2, pad_token_id=None, **options
        )
        model = AutoModelForCausalLM.from_config(config)
        for weight in model.parameters():
            weight.data += 0.4 * torch.randn_like(weight)
        model.to(dtype).save_pretrained(folder / name, max_shard_size="8KB" if name == "llama2" else "1GB")
        tokenizer.save_pretrained(folder / name)
        (folder / name / "generation_config.json").unlink()
        path = folder / name / "tokenizer.json"
        path.write_text(json.dumps(json.loads(path.read_text()), ensure_ascii=False, separators=(",", ":")))
        record(str(folder / name), folder / name, {})


def greedy(model: torch.nn.Module, ids: list[int], **options: object) -> list[int]:
    tokens = torch.tensor([ids])
    written = model.generate(
        input_ids=tokens, attention_mask=torch.ones_like(tokens), max_new_tokens=NEW_TOKENS, do_sample=False, **options
    )
    return written[0, len(ids) :].tolist()


def record(source: str, folder: Path, about: dict[str, Any]) -> None:
    tokenizer = AutoTokenizer.from_pretrained(source)
    model = AutoModelForCausalLM.from_pretrained(source, **EXACT).eval()
    cases = []
    for prompt in PROMPTS:
        ids = tokenizer(prompt)["input_ids"]
        logits = model(torch.tensor([ids])).logits[0, -1, : None if about else LOGITS_KEPT]
        text = tokenizer.decode(greedy(model, ids), skip_special_tokens=True)
        cases.append(
            {"prompt": prompt, "ids": ids, "logits": [round(logit, 5) for logit in logits.tolist()], "text": text}
        )
    chat = (
        tokenizer.apply_chat_template(CHAT, add_generation_prompt=True)["input_ids"]
        if tokenizer.chat_template
        else None
    )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "expected.json").write_text(
        json.dumps({**about, "cases": cases, "chat_ids": chat}, ensure_ascii=False) + "\n"
    )


def tacit(program: str, *arguments: str) -> dict[str, Any]:
    done = subprocess.run([program, *arguments, "--json"], capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def compare_run(program: str, run: str, prompts: list[str]) -> None:
    """Exits unless each export of the run writes what `tacit generate` does."""
    ours = [
        tacit(program, "generate", run, "--prompt", prompt, "--max-tokens", str(NEW_TOKENS))["text"]
        for prompt in prompts
    ]
    if not any(ours):
        sys.exit(f"{run} writes nothing, so there is nothing to compare")
    recipe = tomllib.loads(Path(run, "recipe.toml").read_text())
    has_adapter = recipe["lora"]["rank"] > 0 and recipe["method"] != "dart"
    for flags in [[], ["--adapter"]] if has_adapter else [[]]:
        with tempfile.TemporaryDirectory() as folder:
            end = tacit(program, "export", run, "--to", folder, *flags)["eos_token_id"]
            model = (
                (AutoPeftModelForCausalLM if flags else AutoModelForCausalLM).from_pretrained(folder, **EXACT).eval()
            )
            tokenizer = AutoTokenizer.from_pretrained(folder)
        for prompt, text in zip(prompts, ours, strict=True):
            messages = [{"role": "user", "content": prompt}]
            ids = (
                tokenizer.apply_chat_template(messages, add_generation_prompt=True)
                if tokenizer.chat_template
                else tokenizer(prompt)
            )["input_ids"]
            theirs = tokenizer.decode(
                greedy(model, ids, **({"eos_token_id": end} if flags else {})), skip_special_tokens=True
            )
            if theirs != text:
                sys.exit(f"{run} {flags}, after {prompt!r}: tacit wrote {text!r} and transformers {theirs!r}")
        print(f"the same text on {len(prompts)} prompts, such as {ours[0]!r}:", Path(run).name, *flags)


def exports(program: str, folders: list[str]) -> None:
    scratch = ["--set", "width=16", "--set", "init_std=0.1"]
    starts = [(Path(folder).name, ["--model", folder]) for folder in folders] + [
        ("every-weight", ["--model", folders[-1], "--set", "lora.rank=0"]),
        ("some-targets", ["--model", folders[-1], "--set", "lora.targets=value,down"]),
        ("scratch-neox", scratch),
        ("scratch-gpt2", [*scratch, "--set", "positions=learned", "--set", "tied_embeddings=false"]),
        ("scratch-llama", [*scratch, "--set", "norm=rms", "--set", "activation=swiglu", "--set", "key_value_heads=2"]),
    ]
    with tempfile.TemporaryDirectory() as work:
        data = Path(work, "sums.jsonl")
        data.write_text(
            "".join(
                json.dumps({"prompt": f"{n} and {n}", "steps": ["twice", f"{2 * n}"], "answer": f"makes {2 * n}"})
                + "\n"
                for n in range(60)
            )
        )
        for method, (name, flags) in itertools.product(["mutor", "dart"], starts):
            run = str(Path(work, f"{method}-{name}"))
            tacit(
                program,
                "train",
                "--method",
                method,
                "--data",
                str(data),
                "--out",
                run,
                "--steps",
                "300",
                "--set",
                "learning_rate=0.01",
                *flags,
            )
            compare_run(program, run, ["3 and 3", "The tide"])


def main() -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.set_grad_enabled(False)
    match sys.argv[1:]:
        case ["build", folder, *names]:
            build(Path(folder), names)
        case ["record", model, folder]:
            record(model, Path(folder, Path(model).name), {"model": model, "date": date.today().isoformat()})
        case ["exports", program, *folders] if folders:
            exports(program, folders)
        case ["run", program, run, prompts]:
            rows = [json.loads(line) for line in Path(prompts).read_text().splitlines()]
            compare_run(program, run, [row["prompt"] for row in rows])
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
