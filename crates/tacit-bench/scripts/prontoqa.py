"""Prints true-or-false questions with their proofs, as JSON Lines, for `tacit bench worded`.

They have the form of ProntoQA's fictional ontologies, from "Language Models Are Greedy Reasoners": a line of concepts
with one property each, and one distractor, which gives the opposite of the asked property to a concept off the line.
"""

import argparse
import json
import random
from itertools import pairwise

CONCEPTS = ["wumpus", "yumpus", "zumpus", "dumpus", "rompus", "numpus", "tumpus", "vumpus", "impus", "jompus"]
PROPERTIES = ["blue", "small", "wooden", "cold", "sweet", "happy", "shy", "bright", "floral", "opaque", "fast", "kind"]
NAMES = ["Alex", "Fae", "Max", "Polly", "Rex", "Sally", "Sam", "Stella", "Wren"]


def one(concept: str) -> str:
    return f"an {concept}" if concept[0] in "aeiou" else f"a {concept}"


def rule(rng: random.Random, concept: str, singular: str, plural: str) -> str:
    """That every `concept` is something, in one of three wordings."""
    every = f"{concept} is {singular}."
    return rng.choice([f"Every {every}", f"Each {every}", f"{concept.capitalize()}es are {plural}."])


def problem(rng: random.Random, hops: int) -> dict[str, str | list[str]]:
    name = rng.choice(NAMES)
    *line, stranger = rng.sample(CONCEPTS, hops + 2)
    traits = [rng.choice(["", "not "]) + trait for trait in rng.sample(PROPERTIES, len(line))]
    proved = traits[hops - 1]
    opposite = proved.removeprefix("not ") if proved.startswith("not ") else f"not {proved}"

    links = [rule(rng, child, one(parent), f"{parent}es") for child, parent in pairwise(line)]
    descriptions = [rule(rng, concept, trait, trait) for concept, trait in zip(line, traits, strict=True)]
    rules = [*links, *descriptions, rule(rng, stranger, opposite, opposite)]
    rng.shuffle(rules)

    used = [*links[: hops - 1], descriptions[hops - 1]]
    steps = [f"{name} is {one(concept)}. {reason}" for concept, reason in zip(line[:hops], used, strict=True)]
    asked = rng.choice([proved, opposite])
    return {
        "prompt": f"{' '.join(rules)} {name} is {one(line[0])}. True or false: {name} is {asked}.",
        "steps": [*steps, f"{name} is {proved}."],
        "answer": str(asked == proved),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--hops", type=int, default=2, choices=range(1, len(CONCEPTS) - 1), help="rules in a proof")
    arguments = parser.parse_args()
    rng = random.Random(1)
    for _ in range(arguments.rows):
        print(json.dumps(problem(rng, arguments.hops)))


if __name__ == "__main__":
    main()
