"""Compares `tacit score` with Math-Verify on JSON Lines with `problem`, `solution` and `answer`. Needs math-verify.

python math_verify_agreement.py target/release/tacit math500.jsonl

Each solution is judged against its own answer, and against the next row's. Each disagreement is printed.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from math_verify import parse, verify


def verdicts(tacit: str, data: str, predictions: list[str]) -> list[bool]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "predictions.jsonl"
        path.write_text("".join(json.dumps({"prediction": text}) + "\n" for text in predictions))
        command = [tacit, "score", "--data", data, "--predictions", str(path), "--json"]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)["verdicts"]


def main(tacit: str, data: str) -> None:
    rows = [json.loads(line) for line in Path(data).read_text().splitlines()]
    for name, shift in [("own answer", 0), ("next row's answer", 1)]:
        solutions = [rows[index - shift]["solution"] for index in range(len(rows))]
        ours = verdicts(tacit, data, solutions)
        theirs = [verify(parse(f"${row['answer']}$"), parse(text)) for row, text in zip(rows, solutions, strict=True)]
        differing = [index for index in range(len(rows)) if ours[index] != theirs[index]]
        print(f"{name}: tacit {sum(ours)}, Math-Verify {sum(theirs)}, the same on {len(rows) - len(differing)}")
        for index in differing:
            print(f"  line {index + 1}: tacit {ours[index]}, {rows[index]['answer']!r}, {solutions[index][-120:]!r}")


if __name__ == "__main__":
    main(*sys.argv[1:])
