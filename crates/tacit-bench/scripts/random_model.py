"""Writes a folder with Qwen3-4B's shape and random bf16 weights (8 GB), to measure memory on. It needs numpy.

Give it a new folder, and any `tokenizer.json` with a token `<|endoftext|>` of id 0, such as SmolLM2's.
"""

import json
import math
import shutil
import sys
from pathlib import Path

import numpy

LAYERS, WIDTH, INNER, HEADS, KEY_HEADS, HEAD_SIZE, VOCABULARY = 36, 2560, 9728, 32, 8, 128, 151_936
CONFIG = {
    "model_type": "qwen3",
    "num_hidden_layers": LAYERS,
    "hidden_size": WIDTH,
    "intermediate_size": INNER,
    "num_attention_heads": HEADS,
    "num_key_value_heads": KEY_HEADS,
    "head_dim": HEAD_SIZE,
    "vocab_size": VOCABULARY,
    "hidden_act": "silu",
    "max_position_embeddings": 40_960,
    "rms_norm_eps": 1e-6,
    "rope_theta": 1e6,
    "tie_word_embeddings": True,
    "eos_token_id": 0,
}
LAYER = {
    "input_layernorm": [WIDTH],
    "post_attention_layernorm": [WIDTH],
    "self_attn.q_norm": [HEAD_SIZE],
    "self_attn.k_norm": [HEAD_SIZE],
    "self_attn.q_proj": [HEADS * HEAD_SIZE, WIDTH],
    "self_attn.k_proj": [KEY_HEADS * HEAD_SIZE, WIDTH],
    "self_attn.v_proj": [KEY_HEADS * HEAD_SIZE, WIDTH],
    "self_attn.o_proj": [WIDTH, HEADS * HEAD_SIZE],
    "mlp.gate_proj": [INNER, WIDTH],
    "mlp.up_proj": [INNER, WIDTH],
    "mlp.down_proj": [WIDTH, INNER],
}


def in_bf16(values: numpy.ndarray) -> numpy.ndarray:
    return (values.astype(numpy.float32).view(numpy.uint32) >> 16).astype("<u2")


def main(folder: Path, tokenizer: Path) -> None:
    folder.mkdir()
    shutil.copy(tokenizer, folder / "tokenizer.json")
    (folder / "config.json").write_text(json.dumps(CONFIG))
    shapes = {"embed_tokens": [VOCABULARY, WIDTH], "norm": [WIDTH]}
    shapes |= {f"layers.{layer}.{name}": shape for layer in range(LAYERS) for name, shape in LAYER.items()}
    header, end = {}, 0
    for name, shape in shapes.items():
        start, end = end, end + 2 * math.prod(shape)
        header[f"model.{name}.weight"] = {"dtype": "BF16", "shape": shape, "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    # Drawing every weight would take minutes, so a stretch of a prime length repeats.
    draws = in_bf16(numpy.random.default_rng(0).normal(0, 0.02, 10_000_019))
    with (folder / "model.safetensors").open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for shape in shapes.values():
            numpy.resize(draws if len(shape) == 2 else in_bf16(numpy.ones(1)), shape).tofile(file)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
