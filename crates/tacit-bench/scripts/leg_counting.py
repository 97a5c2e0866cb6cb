"""Prints reasoning-gym's leg counting with written steps, as JSON Lines, for `tacit bench worded`.

Needs `pip install reasoning-gym`. Each prompt is the problem's question, without the instruction that they all share.
"""

import argparse
import json

import reasoning_gym
from reasoning_gym.arithmetic.leg_counting import ANIMALS


def steps(animals: dict[str, int]) -> list[str]:
    """Each product, and after every one but the first, the sum so far."""
    written: list[str] = []
    total = 0
    for animal, count in animals.items():
        legs = count * ANIMALS[animal]
        written.append(f"{count}*{ANIMALS[animal]}={legs}")
        if len(written) > 1:
            written.append(f"{total}+{legs}={total + legs}")
        total += legs
    return written


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--animals", type=int, default=2, help="kinds of animal in a problem")
    parser.add_argument("--most", type=int, default=9, help="the most animals of one kind")
    arguments = parser.parse_args()
    sizes = {"min_animals": arguments.animals, "max_animals": arguments.animals, "max_instances": arguments.most}
    for problem in reasoning_gym.create_dataset("leg_counting", size=arguments.rows, seed=1, **sizes):
        prompt = problem["question"].strip().splitlines()[-1]
        print(
            json.dumps({"prompt": prompt, "steps": steps(problem["metadata"]["animals"]), "answer": problem["answer"]})
        )


if __name__ == "__main__":
    main()
