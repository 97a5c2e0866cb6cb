"""Holds tacit's text encoders to the reference libraries. Needs torch, transformers and sentence-transformers.

    text_references.py build DIR              a tiny random BERT and DistilBERT, with what they give
    text_references.py record MODEL_ID DIR    the same figures for a real model

The tests of tacit-hub read what `build` wrote into tests/readers, or the folder in TACIT_TEXT_REFERENCES.
"""

import json
import string
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from sentence_transformers import SentenceTransformer
from transformers import AutoConfig, AutoModel, AutoModelForSequenceClassification, AutoTokenizer

TEXTS = ["The tide comes in.", "a", "", "  Crème brûlée,\n42 times: 潮!", "The tide goes out, and so on. " * 50]
PIECES = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "tide", *string.punctuation, *string.digits]
PIECES += [start + letter for start in ["", "##"] for letter in string.ascii_lowercase]


def rounded(values: torch.Tensor) -> list[float]:
    return [round(value, 6) for value in values.flatten().tolist()]


def record(source: str, folder: Path, about: dict[str, Any]) -> None:
    tokenizer = AutoTokenizer.from_pretrained(source)
    states = AutoModel.from_pretrained(source).eval()(**tokenizer(TEXTS[0], return_tensors="pt")).last_hidden_state
    expected = {**about, "texts": TEXTS, "tokens": rounded(states)}
    if AutoConfig.from_pretrained(source).architectures[0].endswith("ForSequenceClassification"):
        inputs = tokenizer(TEXTS, return_tensors="pt", padding=True, truncation=True)
        logits = AutoModelForSequenceClassification.from_pretrained(source).eval()(**inputs).logits
        expected["probabilities"] = rounded(logits.softmax(-1))
    expected["sentences"] = rounded(SentenceTransformer(source, device="cpu").encode(TEXTS))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def build(folder: Path) -> None:
    torch.manual_seed(0)
    shared = {"vocab_size": len(PIECES), "max_position_embeddings": 96, "id2label": {0: "low", 1: "high"}}
    sizes = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    for name, config in [
        ("bert", transformers.BertConfig(**shared, **sizes, intermediate_size=12)),
        ("distilbert", transformers.DistilBertConfig(**shared, dim=8, n_layers=2, n_heads=2, hidden_dim=12)),
    ]:
        model, place = AutoModelForSequenceClassification.from_config(config), folder / name
        for weight in model.parameters():
            weight.data += 0.3 * torch.randn_like(weight)
        model.save_pretrained(place)
        vocabulary = {piece: index for index, piece in enumerate(PIECES)}
        transformers.BertTokenizer(vocab=vocabulary, model_max_length=96).save_pretrained(place)
        if name == "bert":
            add_pooling(place)
        record(str(place), place, {})
    # Older models have only the list of pieces.
    (folder / "distilbert/tokenizer.json").unlink()
    (folder / "distilbert/vocab.txt").write_text("\n".join(PIECES) + "\n")


def add_pooling(folder: Path) -> None:
    steps = [("", "Transformer"), ("1_Pooling", "Pooling"), ("2_Normalize", "Normalize")]
    modules = [
        {"idx": index, "name": str(index), "path": path, "type": f"sentence_transformers.models.{kind}"}
        for index, (path, kind) in enumerate(steps)
    ]
    (folder / "1_Pooling").mkdir(exist_ok=True)
    for name, contents in [
        ("modules.json", modules),
        ("1_Pooling/config.json", {"word_embedding_dimension": 8, "pooling_mode_mean_tokens": True}),
        ("sentence_bert_config.json", {"max_seq_length": 40}),
    ]:
        (folder / name).write_text(json.dumps(contents) + "\n")


def main() -> None:
    transformers.logging.set_verbosity_error()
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
