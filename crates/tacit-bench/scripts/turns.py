"""How a peer takes turns with tacit.

It warms its work up and prints a line. Then, for each number on its input, it times that many runs and prints their
median as JSON. It stays alive in between, so that it loads and compiles only once.
"""

import contextlib
import json
import statistics
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path


def peak_memory_mb() -> int | None:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) // 1024
    return None


def report(work: Callable[[], object], count: int, packages: list[str]) -> None:
    seconds = []
    tokens = 0
    for _ in range(count):
        start = time.perf_counter()
        done = work()
        seconds.append(time.perf_counter() - start)
        tokens += done if isinstance(done, int) else 0
    result = {
        "ms": 1000 * statistics.median(seconds),
        "tokens_per_second": tokens / sum(seconds),
        "peak_memory_mb": peak_memory_mb(),
        "versions": ", ".join(f"{package} {version(package)}" for package in packages),
    }
    print(json.dumps(result), flush=True)


def take_turns(work: Callable[[], object], warm_up: int, packages: list[str]) -> None:
    """`work` may return how many real tokens it processed."""
    report(work, warm_up, packages)
    for line in sys.stdin:
        report(work, int(line), packages)
