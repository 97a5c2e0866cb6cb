"""The llama.cpp side of `tacit bench speed`: greedy generation from random prompts, with a model of Llama's family.

It takes turns with tacit as `peer.py` does. The weights are converted once, without a tokenizer, as it is given ids.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from pathlib import Path

import numpy
from turns import take_turns

TYPES = {"f32": "F32", "bf16": "BF16", "int8": "Q8_0"}


def convert(model: str, weights: str, target: Path) -> None:
    import gguf
    from transformers import AutoModelForCausalLM

    loaded = AutoModelForCausalLM.from_pretrained(model)
    config = loaded.config
    if config.model_type != "llama":
        raise SystemExit(f"{model} is of the family {config.model_type}; give one of Llama's")
    draft = target.with_suffix(".partial")
    writer = gguf.GGUFWriter(draft, "llama")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    writer.add_vocab_size(config.vocab_size)
    writer.add_tokenizer_model("none")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name, parameter in loaded.named_parameters():
        values = parameter.detach().float().numpy()
        if name.endswith(("q_proj.weight", "k_proj.weight")):
            # llama.cpp rotates neighbouring channels, and transformers the two halves of a head.
            values = values.reshape(-1, 2, config.head_dim // 2, values.shape[1]).swapaxes(1, 2).reshape(values.shape)
        kind = gguf.GGMLQuantizationType[TYPES[weights] if values.ndim == 2 else "F32"]
        writer.add_tensor(names.get_name(name, (".weight",)), gguf.quantize(values, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    draft.rename(target)


def generation(file: Path, options: argparse.Namespace) -> Callable[[], object]:
    import llama_cpp as llama
    from llama_cpp._logger import set_verbose

    set_verbose(False)
    llama.llama_backend_init()
    model = llama.llama_model_load_from_file(bytes(file), llama.llama_model_default_params())
    vocabulary = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(model))
    settings = llama.llama_context_default_params()
    settings.n_threads = settings.n_threads_batch = options.threads
    settings.n_seq_max = options.batch
    settings.n_ctx = settings.n_batch = options.batch * max(options.seq, 32)
    settings.flash_attn_type = int(options.flash_attention)
    context = llama.llama_init_from_model(model, settings)
    batch = llama.llama_batch_init(options.batch * options.prompt, 0, 1)
    prompts = numpy.random.default_rng(0).integers(vocabulary, size=(options.batch, options.prompt))

    def next_tokens(tokens: numpy.ndarray, first: int) -> numpy.ndarray:
        batch.n_tokens = tokens.size
        for index, ((row, column), token) in enumerate(numpy.ndenumerate(tokens)):
            batch.token[index], batch.pos[index] = int(token), first + column
            batch.n_seq_id[index], batch.seq_id[index][0] = 1, row
            batch.logits[index] = column + 1 == tokens.shape[1]
        if llama.llama_decode(context, batch) != 0:
            raise SystemExit("llama.cpp could not decode a batch")
        logits = numpy.ctypeslib.as_array(llama.llama_get_logits(context), (options.batch, vocabulary))
        return logits.argmax(1, keepdims=True)

    def generate() -> None:
        llama.llama_memory_clear(llama.llama_get_memory(context), False)
        tokens = next_tokens(prompts, 0)
        for position in range(options.prompt, options.seq - 1):
            tokens = next_tokens(tokens, position)

    return generate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for size in ["seq", "batch", "prompt", "threads"]:
        parser.add_argument(f"--{size}", type=int, required=True)
    parser.add_argument("--model", required=True)
    parser.add_argument("--weights", choices=TYPES, required=True)
    parser.add_argument("--flash-attention", action="store_true")
    options = parser.parse_args()

    name = "".join(letter if letter.isalnum() else "-" for letter in options.model)
    file = Path(__file__).with_name(f"{name}-{options.weights}.gguf")
    if not file.exists():
        # In a process of its own, so that this one's peak memory is llama.cpp's.
        converter = multiprocessing.get_context("spawn").Process(
            target=convert, args=(options.model, options.weights, file)
        )
        converter.start()
        converter.join()
        if converter.exitcode != 0:
            raise SystemExit(f"cannot convert {options.model} to GGUF")
    take_turns(generation(file, options), 1, ["llama-cpp-python"])


if __name__ == "__main__":
    main()
