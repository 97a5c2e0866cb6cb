"""Puts load on a server that speaks OpenAI's protocol. It needs only Python.

`throughput` gives the tokens that are written in a second. `soak` sends many requests, a tenth of them malformed or
abandoned, and prints the server's resident memory as it goes; that needs Linux, and the server on this machine.
"""

import argparse
import http.client
import json
import random
import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

WORDS = "the a river stone old new town road light winter market ship green walks sees builds near under and of".split()
MALFORMED = ["{", "[]", '{"prompt": 3}', '{"prompt": "a", "n": 0}', json.dumps({"prompt": "a " * 100_000})]


def send(port: int, body: str) -> http.client.HTTPConnection:
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("POST", "/v1/completions", body, {"Content-Type": "application/json"})
    return connection


def throughput(options: argparse.Namespace) -> None:
    def written(index: int) -> int:
        # Prompts differ from their first word, so that no cache of prefixes helps. Where lengths
        # differ, requests leave and join the batch one by one.
        generator = random.Random(f"{options.seed} {index}")
        prompt = " ".join(generator.choices(WORDS, k=options.words))
        asked: dict[str, Any] = {"prompt": prompt, "max_tokens": generator.randint(*options.tokens), "temperature": 0}
        asked["logit_bias"] = dict.fromkeys(options.ban, -100)
        answer = json.load(send(options.port, json.dumps(asked)).getresponse())
        return int(answer["usage"]["completion_tokens"])

    start = time.perf_counter()
    with ThreadPoolExecutor(options.clients) as clients:
        tokens = sum(clients.map(written, range(options.requests)))
    seconds = time.perf_counter() - start
    print(f"{tokens} tokens in {seconds:.1f} s: {tokens / seconds:.0f} a second")


def soak(options: argparse.Namespace) -> None:
    def outcome(index: int) -> str:
        generator = random.Random(index)
        asked = {"prompt": options.prompt, "temperature": 1, "n": generator.randint(1, 3), "stream": index % 3 == 0}
        connection = send(options.port, generator.choice(MALFORMED) if index % 20 == 0 else json.dumps(asked))
        if index % 20 == 10:
            time.sleep(generator.random() / 200)
            connection.close()
            return "abandoned"
        response = connection.getresponse()
        response.read()
        return str(response.status)

    outcomes: Counter[str] = Counter()
    share = options.requests // 10
    with ThreadPoolExecutor(options.clients) as clients:
        for first in range(0, 10 * share, share):
            outcomes.update(clients.map(outcome, range(first, first + share)))
            kilobytes = re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{options.pid}/status").read_text())[0]
            print(f"{first + share} requests: {int(kilobytes) / 1024:.1f} MB")
    print(dict(outcomes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--clients", type=int, default=16)
    kinds = parser.add_subparsers(required=True)
    speed = kinds.add_parser("throughput")
    speed.add_argument("--requests", type=int, default=48)
    speed.add_argument("--words", type=int, default=32, help="in a prompt")
    speed.add_argument("--tokens", type=int, nargs=2, default=[64, 192], help="the fewest and most in an answer")
    speed.add_argument("--seed", type=int, default=0)
    speed.add_argument("--ban", nargs="*", default=["0", "2"], help="the end tokens; by default SmolLM2's")
    speed.set_defaults(run=throughput)
    memory = kinds.add_parser("soak")
    memory.add_argument("--requests", type=int, default=10_000)
    memory.add_argument("--pid", type=int, required=True)
    memory.add_argument("--prompt", required=True)
    memory.set_defaults(run=soak)
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
