"""Holds tacit's vision-language models to `transformers`. Needs torch, torchvision, transformers and pillow.

    vlm_references.py build DIR              a tiny random SmolVLM and Qwen2.5-VL, with their logits
    vlm_references.py record MODEL_ID DIR    the same figures for a real model

The tests of tacit-cli read what `build` wrote into tacit-hub's tests/vlms, or the folder in TACIT_VLM_REFERENCES.
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from PIL import Image
from references import LOGITS_KEPT, SIZES, make_tokenizer
from transformers import AutoConfig, AutoModelForImageTextToText, AutoProcessor
from vision_references import picture

# The sizes of each case's images. They are scaled down and up, height first, split, and cut by windows.
CASES = [[(45, 30)], [(9, 31), (16, 16)], [(20, 120)], []]
# In a last case, each image comes with a turn of its own, and this answer lies between.
REPLY = "A boat"
QUESTION = "What is in the tide?"
NEW_TOKENS = 8
TEMPLATE = """{% for message in messages %}<|turn|>{{ message.role }}
{% for part in message.content %}{{ 'IMAGE' if part.type == 'image' else part.text }}{% endfor %}<|over|>
{% endfor %}{% if add_generation_prompt %}<|turn|>assistant
{% endif %}"""


def smolvlm(tokenizer: transformers.PreTrainedTokenizerBase) -> tuple[Any, Any]:
    tiles = [f"<row_{row}_col_{column}>" for row in range(1, 4) for column in range(1, 4)]
    marks = ["<fake_token_around_image>", "<image>", "<end_of_utterance>", "<global-img>"]
    tokenizer.add_tokens(marks + tiles, special_tokens=True)
    images = transformers.Idefics3ImageProcessorPil(size={"longest_edge": 40}, max_image_size={"longest_edge": 16})
    template = TEMPLATE.replace("IMAGE", "<image>")
    config = AutoConfig.for_model(
        "idefics3",
        text_config={**SIZES, "model_type": "llama", "vocab_size": len(tokenizer), "eos_token_id": 4},
        vision_config={**SIZES, "image_size": 16, "patch_size": 4},
        image_token_id=tokenizer.convert_tokens_to_ids("<image>"),
        pad_token_id=None,
    )
    return transformers.Idefics3Processor(images, tokenizer, image_seq_len=4, chat_template=template), config


def qwen(tokenizer: transformers.PreTrainedTokenizerBase) -> tuple[Any, Any]:
    marks = ["<|vision_start|>", "<|image_pad|>", "<|vision_end|>", "<|video_pad|>"]
    tokenizer.add_tokens(marks, special_tokens=True)
    start, image, end, video = tokenizer.convert_tokens_to_ids(marks)
    images = transformers.Qwen2VLImageProcessorPil(size={"shortest_edge": 300, "longest_edge": 700}, patch_size=2)
    rope = {"rope_type": "default", "rope_theta": 50.0, "mrope_section": [1, 2, 3]}
    text = {**SIZES, "hidden_size": 24, "num_key_value_heads": 1, "rope_parameters": rope}
    vision = {"depth": 3, "hidden_size": 16, "intermediate_size": 12, "num_heads": 2, "patch_size": 2}
    config = AutoConfig.for_model(
        "qwen2_5_vl",
        text_config={**text, "vocab_size": len(tokenizer), "bos_token_id": 1, "eos_token_id": 4},
        vision_config={**vision, "window_size": 12, "out_hidden_size": 24, "fullatt_block_indexes": [1]},
        vision_start_token_id=start,
        vision_end_token_id=end,
        image_token_id=image,
        video_token_id=video,
    )
    template = TEMPLATE.replace("IMAGE", "".join(marks[:3]))
    videos = transformers.Qwen2VLVideoProcessor()
    return transformers.Qwen2_5_VLProcessor(images, tokenizer, videos, chat_template=template), config


def build(folder: Path) -> None:
    for name, make in [("smolvlm", smolvlm), ("qwen2.5-vl", qwen)]:
        torch.manual_seed(0)
        processor, config = make(make_tokenizer("GPT2Tokenizer"))
        model = AutoModelForImageTextToText.from_config(config)
        for weight in model.parameters():
            weight.data += 0.3 * torch.randn_like(weight)
        model.to(torch.bfloat16).save_pretrained(folder / name)
        processor.save_pretrained(folder / name)
        (folder / name / "generation_config.json").unlink()
        path = folder / name / "tokenizer.json"
        path.write_text(json.dumps(json.loads(path.read_text()), ensure_ascii=False, separators=(",", ":")))
        record(str(folder / name), folder / name, {})


def said(role: str, text: str, images: int) -> dict[str, Any]:
    return {"role": role, "content": [{"type": "image"}] * images + [{"type": "text", "text": text}]}


def record(source: str, folder: Path, about: dict[str, Any]) -> None:
    # tacit resizes as Pillow 13 does.
    processor = AutoProcessor.from_pretrained(source)
    processor.image_processor = transformers.AutoImageProcessor.from_pretrained(source, backend="pil")
    model = AutoModelForImageTextToText.from_pretrained(source, dtype=torch.float32).eval()
    folder.mkdir(parents=True, exist_ok=True)
    cases = []
    for sizes, is_chat in [(sizes, False) for sizes in CASES] + [(CASES[1], True)]:
        names = [f"{width}x{height}.png" for width, height in sizes]
        for name, size in zip(names, sizes, strict=True):
            picture(*size).save(folder / name)
        turns = [said("user", QUESTION, len(names))]
        if is_chat:
            turns = [said("user", QUESTION, 1), said("assistant", REPLY, 0), said("user", QUESTION, 1)]
        text = processor.apply_chat_template(turns, add_generation_prompt=True)
        inputs = processor(text=text, images=[Image.open(folder / name) for name in names] or None, return_tensors="pt")
        length = inputs["input_ids"].shape[1]
        written = model.generate(
            **inputs, max_new_tokens=NEW_TOKENS, do_sample=False, output_logits=True, return_dict_in_generate=True
        )
        logits = written.logits[0][0, : None if about else LOGITS_KEPT].tolist()
        cases.append(
            {
                "images": names,
                "reply": REPLY if is_chat else None,
                "length": length,
                "logits": [round(logit, 5) for logit in logits],
                "tokens": written.sequences[0, length:].tolist(),
            }
        )
    (folder / "expected.json").write_text(json.dumps({**about, "question": QUESTION, "cases": cases}) + "\n")


def main() -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.set_grad_enabled(False)
    match sys.argv[1:]:
        case ["build", folder]:
            build(Path(folder))
        case ["record", model, folder]:
            record(model, Path(folder, Path(model).name), {"model": model})
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
