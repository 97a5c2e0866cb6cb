"""GGUF exports, as llama.cpp's own reader sees them. With `llama-server` on the path, llama.cpp runs them too."""

import json
import shutil
import socket
import subprocess
import time

import gguf
import openai
import pytest
import tacit
from conftest import TINY

SHAPES = {
    "gptneox": {},
    "gpt2": {"positions": "learned"},
    "llama": {"norm": "rms", "activation": "swiglu", "bias": "none", "key_value_heads": 2},
}
CASES = [("gptneox", "word", "ntp"), ("gpt2", "char", "mutor"), ("llama", "bpe", "dart"), ("gptneox", "spelled", "ntp")]
WORDS = ["café", "tide", "中", "Bun", "rain", "sold", "out", "twelve"]
ROWS = [
    {"prompt": f"swap {first}\n{second} {number}", "steps": [first, second], "answer": f"{second} {first} {number}"}
    for first in WORDS
    for second in WORDS
    for number in range(8, 12)
]


def exported(architecture, tokenizer, method):
    settings = {**TINY, "model": {"width": 32, "layers": 2, **SHAPES[architecture]}, "tokenizer": tokenizer}
    model = tacit.load(tacit.train(method, ROWS, steps=150, out="run", settings={**settings, "eval.max_tokens": 24}))
    model.export("exported", format="gguf")
    return model


@pytest.mark.parametrize("case", CASES)
def test_the_file_has_the_names_and_tokens_that_llama_cpp_expects(case):
    exported(*case)
    file = gguf.GGUFReader("exported/model.gguf")
    assert file.get_field("general.architecture").contents() == case[0]
    architecture = next(key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == case[0])
    known = {gguf.TENSOR_NAMES[kind].format(bid=layer) for kind in gguf.MODEL_TENSORS[architecture] for layer in (0, 1)}
    assert {tensor.name.rpartition(".")[0] for tensor in file.tensors} <= known
    table = next(tensor.data for tensor in file.tensors if tensor.name == "token_embd.weight")
    assert table.shape == (len(file.get_field("tokenizer.ggml.tokens").contents()), 32) and 0 < table.std() < 1


@pytest.mark.skipif(not shutil.which("llama-server"), reason="llama.cpp is not installed")
@pytest.mark.parametrize("case", CASES)
def test_llama_cpp_writes_the_same_answers(case):
    model = exported(*case)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    client = openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="none", max_retries=0)
    words = [
        "llama-server",
        "-m",
        "exported/model.gguf",
        "--port",
        str(port),
        "-ctk",
        "f32",
        "-ctv",
        "f32",
        "-fa",
        "off",
    ]
    with subprocess.Popen(words) as server:
        try:
            for row in ROWS[::9]:
                asked = {"model": "", "messages": [{"role": "user", "content": row["prompt"]}], "max_tokens": 24}
                while True:
                    try:
                        theirs = client.chat.completions.create(**asked, temperature=0).choices[0].message.content
                        break
                    except (openai.APIConnectionError, openai.InternalServerError) as error:
                        is_starting = getattr(error, "status_code", 503) == 503 and server.poll() is None
                        assert is_starting, json.dumps(error.body)
                        time.sleep(0.1)
                assert theirs.strip() == model.generate(row["prompt"]).text.strip()
        finally:
            server.terminate()
