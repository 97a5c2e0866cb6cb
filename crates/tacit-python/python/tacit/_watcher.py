"""What the native part calls while it works, always on the thread that called it."""

import json
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ._arguments import require_one_of
from ._data import WHOLE_ROW, Data, as_file, naming_rows
from ._errors import InputError
from ._progress import Progress

Reward = Callable[[str, dict[str, Any]], float]
"""Takes a prediction and its row. 1 or more counts as right."""
Verifier = Callable[[str, dict[str, Any]], bool]
"""Takes a prediction and its row, and says whether it is right."""

_LOGGER = logging.getLogger("tacit")
_LEVELS = {"ERROR": logging.ERROR, "WARN": logging.WARNING}


class Watcher:
    def __init__(
        self,
        *,
        reward: Reward | None = None,
        verifier: Verifier | None = None,
        on_text: Callable[[str], object] | None = None,
        progress: bool = False,
    ) -> None:
        require_one_of(reward=reward, verifier=verifier)
        for name, function in [("reward", reward), ("verifier", verifier), ("on_text", on_text)]:
            if function is not None and not callable(function):
                raise InputError(f"{name} is of type {type(function).__name__}; give a function")
        self._judge = verifier if reward is None else reward
        self._on_text = on_text
        self._progress = Progress() if progress else None
        self._warned: set[str] = set()
        self._rows: Path | None = None
        self.has_reward = self._judge is not None

    @contextmanager
    def reading(self, data: Data | None, keep_in: Path | None = None) -> Iterator[str | None]:
        """Surrounds a call, and gives it the name of a file with `data`. Messages name rows in place of its lines."""
        with as_file(data, for_reward=self.has_reward, keep_in=keep_in) as file:
            self._rows = file if isinstance(file, Path) else None
            try:
                yield None if file is None else str(file)
            except InputError as error:
                if self._rows is None or self._rows.name not in str(error):
                    raise
                raise InputError(naming_rows(str(error), self._rows)) from None
            finally:
                if self._progress:
                    self._progress.clear()

    def reward_settings(self) -> dict[str, str]:
        """What a run records of its judge."""
        name = getattr(self._judge, "__qualname__", type(self._judge).__qualname__)
        return {"reward.function": name} if self.has_reward else {}

    def log(self, level: str, text: str) -> None:
        severity = _LEVELS.get(level, logging.INFO)
        if self._rows:
            text = naming_rows(text, self._rows)
            # By convention that column is for the reward, which does get it.
            if self.has_reward and text.startswith('data: not used: "metadata";'):
                return
        # A comparison's runs share their data, and so their warnings.
        if text in self._warned or not _LOGGER.isEnabledFor(severity):
            return
        if severity > logging.INFO:
            self._warned.add(text)
        if self._progress:
            self._progress.clear()
        _LOGGER.log(severity, "%s", "".join(it if it.isprintable() or it in "\n\t" else ascii(it)[1:-1] for it in text))

    def progress(self, name: str, step: int, steps: int, loss: float) -> None:
        if self._progress:
            self._progress.update(name, step, steps, loss)

    def text(self, text: str) -> None:
        if self._on_text:
            self._on_text(text)

    def score(self, attempts: str) -> list[float]:
        return [self._reward_of(attempt) for attempt in json.loads(attempts)]

    def _reward_of(self, attempt: dict[str, Any]) -> float:
        assert self._judge is not None
        prediction = attempt.pop("prediction")
        tests = attempt["tests"]
        reward = self._judge(
            prediction, tests[WHOLE_ROW] if isinstance(tests, dict) and WHOLE_ROW in tests else attempt
        )
        if isinstance(reward, str) or not hasattr(reward, "__float__") or not math.isfinite(reward):
            raise InputError(f"the reward of {prediction!r} is {reward!r}; return a finite number, True or False")
        return float(reward)
