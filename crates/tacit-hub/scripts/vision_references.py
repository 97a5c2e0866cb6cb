"""Holds tacit's image encoders to `transformers`. Needs torch, transformers and pillow.

    vision_references.py build DIR              a tiny random ViT and DINOv2, with their features
    vision_references.py record MODEL_ID DIR    the same figures for a real model

The tests of tacit-hub read what `build` wrote into tests/encoders, or the folder in TACIT_VISION_REFERENCES.
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from PIL import Image
from transformers import AutoImageProcessor, AutoModel

SIZES = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "patch_size": 4}


def picture(width: int, height: int) -> Image.Image:
    """Gradients with sharp edges. The tests draw the same."""
    values = [
        (x * (7 + channel) + y * y * (3 - channel) + (x // 5 + y // 3) % 2 * 90) % 256
        for y in range(height)
        for x in range(width)
        for channel in range(3)
    ]
    return Image.frombytes("RGB", (width, height), bytes(values))


def record(source: str, folder: Path, sizes: list[tuple[int, int]], about: dict[str, Any]) -> None:
    processor = AutoImageProcessor.from_pretrained(source, backend="pil")
    model = AutoModel.from_pretrained(source, dtype=torch.float32).eval()
    cases = []
    for size in sizes:
        states = model(**processor(picture(*size), return_tensors="pt")).last_hidden_state
        cases.append({"size": size, "features": [round(value, 5) for value in states.flatten().tolist()]})
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "expected.json").write_text(json.dumps({**about, "cases": cases}) + "\n")


def build(folder: Path) -> None:
    torch.manual_seed(0)
    vit = transformers.ViTForImageClassification(transformers.ViTConfig(**SIZES, intermediate_size=12, image_size=12))
    dino = transformers.Dinov2Model(transformers.Dinov2Config(**SIZES, mlp_ratio=2, image_size=28))
    for name, model, processor in [
        ("vit", vit, transformers.ViTImageProcessorPil(size={"height": 12, "width": 12})),
        ("dinov2", dino, transformers.BitImageProcessorPil(size={"shortest_edge": 19}, crop_size=16)),
    ]:
        for weight in model.parameters():
            weight.data += 0.3 * torch.randn_like(weight)
        model.save_pretrained(folder / name)
        processor.save_pretrained(folder / name)
        record(str(folder / name), folder / name, [(7, 10), (53, 30)], {})


def main() -> None:
    transformers.logging.set_verbosity_error()
    torch.set_grad_enabled(False)
    match sys.argv[1:]:
        case ["build", folder]:
            build(Path(folder))
        case ["record", model, folder]:
            record(model, Path(folder, Path(model).name), [(28, 28), (641, 479)], {"model": model})
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
