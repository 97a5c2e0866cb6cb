"""A reward program: 1 if the prediction ends in the right number, and up to 0.5 if that is close."""

import json
import re
import sys


def last_number(text: str) -> float | None:
    numbers = re.findall(r"-?\d{1,15}(?:\.\d+)?", text.replace(",", ""))
    return float(numbers[-1]) if numbers else None


def reward(prediction: str, answer: str) -> float:
    guess, right = last_number(prediction), last_number(answer)
    if guess is None or right is None:
        return 0.0
    if guess == right:
        return 1.0
    return 0.5 / (1 + abs(guess - right) / max(abs(right), 1))


for line in sys.stdin.buffer:
    attempt = json.loads(line)
    print(reward(attempt["prediction"], attempt["answer"]))
