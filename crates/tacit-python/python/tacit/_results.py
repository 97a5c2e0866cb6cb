"""What the calls return."""

import html
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

T = TypeVar("T")


def built(kind: type[T], values: dict[str, Any], **more: Any) -> T:
    """A result from those of `values` that it has a field for."""
    names = {each.name for each in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in {**values, **more}.items() if name in names})


@dataclass(frozen=True)
class Budget:
    """An amount of thinking that `Model.generate` may change, from `least` to `most` in steps of `step`."""

    amount: int
    least: int
    most: int
    step: int


@dataclass(frozen=True)
class Generation:
    """An answer. `valid` and `board` are for tasks whose answers are boards."""

    text: str
    tokens: int
    finish_reason: Literal["stop", "length"]
    thought: list[str] | None = None
    valid: bool | None = None
    board: str | None = None


@dataclass(frozen=True)
class Prediction:
    """The answer to one row. `verdict` says whether it is right, if that can be judged."""

    prompt: str
    prediction: str
    answer: str = ""
    verdict: bool | None = None
    steps: str = ""
    id: str = ""


@dataclass(frozen=True)
class Evaluation:
    """`metrics` has every key of `tacit eval --json`. `accuracy` is None for plain text."""

    examples: int
    metrics: dict[str, Any] = field(repr=False)
    predictions: list[Prediction] = field(repr=False)
    accuracy: float | None = None


@dataclass(frozen=True)
class TrainResult:
    """`accuracy` is on the test split, and `metrics` has every key of `tacit train --json`."""

    run: Path
    step: int
    accuracy: float | None
    converged: bool
    seconds: float
    metrics: dict[str, Any] = field(repr=False)

    def __fspath__(self) -> str:
        return str(self.run)


@dataclass(frozen=True)
class Report:
    """One web page on some runs. A notebook shows it."""

    html: str = field(repr=False)

    def save(self, path: str | Path) -> None:
        Path(path).write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe title="tacit report" sandbox style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


@dataclass(frozen=True)
class Verdict:
    """A comparison's conclusion. `best` is the method that won, if one did."""

    outcome: Literal["better", "no_difference", "nothing_learned", "undecided"]
    best: str | None
    text: str


@dataclass(frozen=True)
class Comparison:
    """`results` has a dict for each method, as in `tacit bench --json`. Printing it gives the tables."""

    verdict: Verdict | None
    floor: float | None
    folder: Path
    results: list[dict[str, Any]] = field(repr=False)
    markdown: str = field(repr=False)
    report: Report = field(repr=False)

    def __str__(self) -> str:
        return self.markdown

    def _repr_html_(self) -> str:
        return self.report._repr_html_()
