"""Compares the tokens and the loss mask of chats with those of `apply_chat_template`. Needs transformers and trl.

python chat_references.py target/release/tacit HuggingFaceTB/SmolLM2-135M-Instruct smollm2 qwen2_5 qwen3 llama3_2 gemma

Each name is one of the templates that TRL ships. It is put on the given model's tokenizer, which gets its special
tokens. The tokens are the template's own. The mask is that of TRL's training version, which marks the answers.
"""

import importlib.util
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from transformers import AutoConfig, AutoTokenizer, PreTrainedTokenizerBase

Message = dict[str, Any]

SPECIAL = re.compile(r"<\|[a-z_]+\|>|<(?:start|end)_of_turn>")
PARAMETERS = {"type": "object", "properties": {"port": {"type": "string", "description": "Its <name>, as in 'Ærø'"}}}
TOOLS = [{"type": "function", "function": {"name": "tide", "description": "High tide", "parameters": PARAMETERS}}]
CALL = {"id": "c1", "type": "function", "function": {"name": "tide", "arguments": {"port": "Ærø & co"}}}
SYSTEM: list[Message] = [{"role": "system", "content": "Be brief."}]
FIRST: list[Message] = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": "Hi there."}]
ASKED: list[Message] = [{"role": "user", "content": "When is high tide? "}]
CALLED: list[Message] = [{"role": "assistant", "content": "", "tool_calls": [CALL]}]
RESULT: list[Message] = [{"role": "tool", "tool_call_id": "c1", "content": "06:10"}]
LAST: list[Message] = [{"role": "assistant", "content": "At ten past six."}]
CHATS = {
    "system, two answers, a call": (SYSTEM + FIRST + ASKED + CALLED + RESULT + LAST, TOOLS),
    "ends with a call": (FIRST + ASKED + CALLED, TOOLS),
    "system, two answers": (SYSTEM + FIRST + ASKED + LAST, None),
    "two answers": (FIRST + ASKED + LAST, None),
}


def template(name: str) -> str:
    package = importlib.util.find_spec("trl")
    assert package and package.origin, "install trl"
    return (Path(package.origin).parent / "chat_templates" / f"{name}.jinja").read_text()


def ours(tacit: str, folder: str, row: Message, variables: Message) -> list[Message]:
    path = Path(folder) / "chat.jsonl"
    path.write_text(json.dumps(row))
    settings = ["lora.rank=0"] + [f"pretrained.template_variables.{key}={value}" for key, value in variables.items()]
    command = [tacit, "data", str(path), "--model", folder] + [f"--set={setting}" for setting in settings]
    done = subprocess.run(command, capture_output=True, text=True)
    return json.loads(done.stdout)["sequences"] if done.returncode == 0 else []


def marked_answers(
    tokenizer: PreTrainedTokenizerBase, name: str, messages: list[Message], **arguments: object
) -> tuple[list[int], set[int]]:
    """The training template's tokens, and the places of those it marks but for white space after a turn's end."""
    marked = tokenizer.apply_chat_template(
        messages, chat_template=template(f"{name}_training"), return_assistant_tokens_mask=True, **arguments
    )
    ids, mask = marked["input_ids"], marked["assistant_masks"]
    is_last = [index + 1 == len(ids) or not mask[index + 1] for index in range(len(ids))]
    is_after_end = [is_last[index] and tokenizer.decode(ids[index]).isspace() for index in range(len(ids))]
    return ids, {index for index in range(len(ids)) if mask[index] and not is_after_end[index]}


def compare(
    tacit: str, folder: str, tokenizer: PreTrainedTokenizerBase, name: str, chat: str, variables: Message
) -> str:
    messages, tools = CHATS[chat]
    try:
        tokens = tokenizer.apply_chat_template(messages, tools=tools, **variables)["input_ids"]
    except Exception as refusal:
        return f"the reference refuses it ({str(refusal)[:40]})"
    sequences = ours(tacit, folder, {"messages": messages, "tools": tools}, variables)
    joined = [sequence["prompt_tokens"] + sequence["answer_tokens"] for sequence in sequences]
    is_whole = bool(joined) and not tokenizer.decode(tokens[len(joined[-1]) :]).strip()
    if not is_whole or any(tokens[: len(own)] != own for own in joined):
        return "DIFFERENT tokens"
    mask = {place for own in sequences for place in range(len(own["prompt_tokens"]), sum(map(len, own.values())))}
    marked_tokens, marked = marked_answers(tokenizer, name, messages, tools=tools, **variables)
    if marked_tokens == tokens and not variables:
        return "same tokens and mask" if mask == marked else "DIFFERENT mask"
    # Where the training version writes other tokens, each answer starts where the generation prompt ends.
    prompts = [messages[:index] for index, message in enumerate(messages) if message["role"] == "assistant"]
    starts = [
        tokenizer.apply_chat_template(own, tools=tools, add_generation_prompt=True, **variables) for own in prompts
    ]
    is_same = all(
        start["input_ids"] == own["prompt_tokens"] or start["input_ids"] != tokens[: len(start["input_ids"])]
        for start, own in zip(starts, sequences, strict=True)
    )
    return "same tokens, and masked from the generation prompt" if is_same else "DIFFERENT mask"


def main(tacit: str, model: str, *names: str) -> None:
    results = []
    for name in names:
        tokenizer = AutoTokenizer.from_pretrained(model)
        tokenizer.chat_template = template(name)
        tokenizer.add_tokens(sorted(set(SPECIAL.findall(tokenizer.chat_template))), special_tokens=True)
        tokenizer.add_tokens(["<think>", "</think>"] if "<think>" in tokenizer.chat_template else [])
        with tempfile.TemporaryDirectory() as folder:
            tokenizer.save_pretrained(folder)
            AutoConfig.from_pretrained(model, vocab_size=len(tokenizer)).save_pretrained(folder)
            settings: list[Message] = [{}, {"enable_thinking": False}]
            for variables in settings if "enable_thinking" in tokenizer.chat_template else settings[:1]:
                for chat in CHATS:
                    results.append(compare(tacit, folder, tokenizer, name, chat, variables))
                    print(f"{name} {variables or ''} {chat}: {results[-1]}")
    sys.exit(any("DIFFERENT" in result for result in results))


if __name__ == "__main__":
    main(*sys.argv[1:])
