"""Measures the time that AdamW and Muon take to a validation accuracy, each at the best of the same learning rates.

The rate is chosen on one seed, and the result is the median of others. Runs take one thread, and two go side by side.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

OPTIMISERS = ["adamw", "muon"]
TUNING_SEED = 1
SCHEDULE = ["decay=constant", "validate_every=50", "checkpoint_every=0", "validation_examples=200", "test_examples=8"]


def reached(metrics: Path, target: float) -> int | None:
    lines = metrics.read_text().split("\n")[:-1] if metrics.exists() else []
    return next((line["step"] for line in map(json.loads, lines) if (line.get("accuracy") or 0) >= target), None)


def time_to_target(options: argparse.Namespace, optimiser: str, rate: float, seed: int) -> tuple[float, float]:
    """The seconds and the steps, which are infinite if the time runs out."""
    settings = [*SCHEDULE, f"train.optimiser={optimiser}", f"learning_rate={rate}", f"seed={seed}"]
    with tempfile.TemporaryDirectory() as folder:
        command = [options.tacit, "train", *options.run, "--steps=1000000", f"--out={folder}"]
        command += [f"--set={setting}" for setting in settings]
        start = time.perf_counter()
        with subprocess.Popen(command, env=os.environ | {"RAYON_NUM_THREADS": "1"}, stderr=subprocess.DEVNULL) as run:
            step = None
            while step is None and run.poll() is None and time.perf_counter() - start < options.seconds:
                time.sleep(0.1)
                step = reached(Path(folder, "metrics.jsonl"), options.target)
            if run.poll() == 2:
                raise SystemExit(f"tacit refuses {command}")
            run.kill()
        result = (time.perf_counter() - start, step) if step else (math.inf, math.inf)
    print(f"{optimiser} at {rate}, seed {seed}: {result[0]:.1f} s, {result[1]} steps", flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tacit", default="tacit")
    parser.add_argument("--target", type=float, default=0.9)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.0003, 0.001, 0.003, 0.01])
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("run", nargs="+", help="after --, the arguments of `tacit train`")
    options = parser.parse_args()

    with ThreadPoolExecutor(2) as pool:
        trials = [(optimiser, rate) for rate in options.rates for optimiser in OPTIMISERS]
        tuned = dict(
            zip(
                trials,
                pool.map(lambda trial: time_to_target(options, trial[0], trial[1], TUNING_SEED), trials),
                strict=True,
            )
        )
        best = [min((trial for trial in trials if trial[0] == own), key=tuned.__getitem__) for own in OPTIMISERS]
        if any(math.isinf(tuned[trial][0]) for trial in best):
            raise SystemExit("an optimiser reached the target at no rate; raise --seconds, or lower --target")
        runs = [(*trial, seed) for seed in options.seeds for trial in best]
        results = list(pool.map(lambda run: time_to_target(options, *run), runs))
    for index, (optimiser, rate) in enumerate(best):
        seconds, steps = zip(*results[index :: len(best)], strict=True)
        spread = f"{min(seconds):.0f} to {max(seconds):.0f}"
        print(f"{optimiser} at {rate}: {statistics.median(seconds):.0f} s ({spread}), {statistics.median(steps)} steps")


if __name__ == "__main__":
    main()
