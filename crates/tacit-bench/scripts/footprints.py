"""Prints the table of docs/scaling.md: each `-paper` recipe's memory for each of eight GPUs.

    footprints.py TACIT DATA [MODELS]

DATA has arc/, digits/ and text.txt. A pretrained model is fetched without its weights, unless MODELS has a folder of
its name. Such a folder needs only config.json, and the tokenizer's and the processor's files.
"""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

GPUS = 8
FILES = {"arc": "arc", "digits": "digits", "text": "text.txt"}
# What the largest need to fit GPUs of 80 GB. Each keeps its examples for an update.
SETTINGS = {
    "amvl-scenes-paper": ["train.shard=true"],
    "ladi-countdown-paper": ["train.shard=true"],
    "i2b-countdown-paper": ["train.shard=true", "model.context=10240", "train.batch_size=8", "train.accumulation=16"],
}


def output(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(done.stderr)
    return done.stdout


def count(number: int) -> str:
    return f"{number / 1e9:.2g} B" if number >= 1e9 else f"{number / 1e6:.3g} M"


def row(tacit: str, name: str, data: Path, models: Path | None) -> str:
    recipe = tomllib.loads(output(tacit, "recipes", name))
    settings = SETTINGS.get(name, [])
    flags = [word for setting in settings for word in ("--set", setting)]
    if recipe["task"] in FILES:
        flags += ["--data", str(data / FILES[recipe["task"]])]
    model = Path(recipe["pretrained"]["model"]).name
    if models and model and (models / model).is_dir():
        flags += ["--model", str(models / model)]
    found = json.loads(output(tacit, "train", name, "--dry-run", "--gpus", str(GPUS), "--json", *flags))
    cells = [f"`{name.removesuffix('-paper')}`", count(found["parameters"]), count(found["trained_parameters"])]
    cells += [str(found["examples_per_gpu"])] + [f"{found[key]:.1f}" for key in ("state_gb", "memory_per_gpu_gb")]
    return f"| {' | '.join(cells)} | {', '.join(f'`{setting}`' for setting in settings)} |"


def main() -> None:
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    tacit, data = sys.argv[1], Path(sys.argv[2])
    models = Path(sys.argv[3]) if len(sys.argv) == 4 else None
    print("| Recipe | Parameters | Trained | Examples at once | State, GB | In all, GB | With |")
    print("|---|--:|--:|--:|--:|--:|---|")
    for line in output(tacit, "recipes").splitlines():
        if (name := line.partition(" ")[0]).endswith("-paper"):
            print(row(tacit, name, data, models), flush=True)


if __name__ == "__main__":
    main()
