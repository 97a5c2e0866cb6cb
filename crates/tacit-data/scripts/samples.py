"""Writes the tests' Parquet and Arrow files with the libraries that people use. Needs datasets.

python samples.py ../tests/inputs
"""

import shutil
import sys
from pathlib import Path

import datasets
import pyarrow
import pyarrow.parquet


def saved(folder: Path) -> None:
    kinds = {"prompt": datasets.Value("string"), "answer": datasets.Value("float32")}
    features = datasets.Features({**kinds, "steps": datasets.List(datasets.Value("string"))})

    def split(prompts: str, answers: list[float]) -> datasets.Dataset:
        columns = {"prompt": list(prompts), "answer": answers, "steps": [["s", "t"]] * len(answers)}
        return datasets.Dataset.from_dict(columns, features)

    datasets.DatasetDict({"train": split("ab", [0.1, 0.2]), "test": split("c", [0.3])}).save_to_disk(folder)
    # `map` leaves such a file beside a data set that was loaded from disk.
    shutil.copy(next((folder / "train").glob("data-*.arrow")), folder / "train" / "cache-0.arrow")


def far_timestamp(path: Path) -> None:
    columns = {
        "prompt": ["a"],
        "answer": [1],
        "created": pyarrow.array([2**62], pyarrow.timestamp("ms")),
        "span": pyarrow.array([1], pyarrow.time64("ns")),
        "empty": pyarrow.array([None], pyarrow.string()),
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), path)


if __name__ == "__main__":
    saved(Path(sys.argv[1]) / "saved")
    far_timestamp(Path(sys.argv[1]) / "far-timestamp.parquet")
