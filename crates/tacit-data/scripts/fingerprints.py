"""Writes tacit-data-core/src/tasks/published.bin from the public files of ProsQA and of multiplication.

    python3 fingerprints.py OUTPUT prosqa/*.json mult4x4/*.txt mult5x5/*.txt

The identities are those of the tasks `prosqa` and `mult4`, and the hash is `tacit_core::stable_hash`.
"""

import json
import struct
import sys
from collections import Counter
from pathlib import Path

MASK = 2**64 - 1


def stable_hash(data: bytes) -> int:
    state = 0xCBF29CE484222325
    for byte in data:
        state = (state ^ byte) * 0x100000001B3 & MASK
    state = state + 0x9E3779B97F4A7C15 & MASK
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 & MASK
    state = (state ^ state >> 27) * 0x94D049BB133111EB & MASK
    return state ^ state >> 31


def graph_identity(edges: list[list[int]]) -> str:
    outs = Counter(edge[0] for edge in edges)
    ins = Counter(edge[1] for edge in edges)
    return f"{sum(stable_hash(bytes([outs[a], ins[a], outs[b], ins[b]])) for a, b in edges) & MASK:x}"


def identities(path: Path) -> list[str]:
    if path.suffix == ".json":
        return [graph_identity(row["edges"]) for row in json.loads(path.read_text())]
    problems = [line.split("||")[0] for line in path.read_text().splitlines()]
    return ["*".join(sorted(factor.strip() for factor in problem.split("*"))) for problem in problems]


if __name__ == "__main__":
    keys = sorted({stable_hash(it.encode()) & 0xFFFFFFFF for name in sys.argv[2:] for it in identities(Path(name))})
    Path(sys.argv[1]).write_bytes(struct.pack(f"<{len(keys)}I", *keys))
