"""Using a trained run or a pretrained model."""

import json
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

from . import _tacit
from ._arguments import PathLike, Settings, assignments, encoded, require_one_of
from ._data import Data, Row, image_url
from ._errors import InputError
from ._results import Budget, Evaluation, Generation, Prediction, built
from ._watcher import Reward, Verifier, Watcher

Format = Literal["transformers", "adapter", "gguf", "tacit"]


class Model:
    """A model that is ready to answer. Get one from `load`. Several threads may use it at once."""

    recipe: dict[str, Any]
    """Every setting."""
    budgets: dict[str, Budget]
    """The amounts of thinking that `generate` may change."""

    def __init__(self, path: PathLike, *, device: str = "cpu", settings: Settings | None = None) -> None:
        self._source = _source(path, device, settings)
        self._loaded = _tacit.Loaded(self._source, Watcher())
        about = json.loads(self._loaded.about)
        self.recipe = about["recipe"]
        self.budgets = {budget["name"]: built(Budget, budget) for budget in about["budgets"]}

    def __repr__(self) -> str:
        return f"Model({json.loads(self._source)['path']!r}, method={self.recipe['method']!r})"

    def generate(
        self,
        prompt: str | None = None,
        *,
        messages: Sequence[Row] | None = None,
        system: str | None = None,
        image: Any = None,
        max_tokens: int | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        seed: int | None = None,
        stop: str | Sequence[str] = (),
        latents: int | None = None,
        depth: int | None = None,
        width: int | None = None,
        evaluations: int | None = None,
        thought: bool = False,
        on_text: Callable[[str], object] | None = None,
    ) -> Generation:
        """Answers a prompt, or the last of some messages in OpenAI's form. What is left out comes from the recipe.

        `image` is a path, the bytes of a file or a PIL image. `on_text` gets each piece of the text as it is written.
        """
        require_one_of(prompt=prompt, messages=messages)
        if not isinstance(prompt, str | None) or isinstance(messages, str):
            raise InputError("give one prompt as a string, or a conversation as messages=[{...}]")
        if system is not None:
            asked = [{"role": "user", "content": prompt}] if messages is None else messages
            messages = [{"role": "system", "content": system}, *asked]
        amounts = {"latents": latents, "depth": depth, "width": width, "evaluations": evaluations}
        query = encoded(
            prompt=prompt,
            messages=messages,
            image=image_url(image) if isinstance(image, bytes) or hasattr(image, "getbands") else image,
            max_tokens=max_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
            stop=[stop] if isinstance(stop, str) else stop or [],
            budgets={name: amount for name, amount in amounts.items() if amount is not None},
            thought=thought,
        )
        return built(Generation, json.loads(self._loaded.generate(query, Watcher(on_text=on_text))))

    def evaluate(
        self, data: Data | None = None, *, reward: Reward | None = None, verifier: Verifier | None = None
    ) -> Evaluation:
        """Generates an answer to each row of `data`, or of the run's test split, and judges it."""
        return _evaluate(self._source, data, Watcher(reward=reward, verifier=verifier))

    def export(self, to: PathLike, *, format: Format = "transformers") -> None:
        """Writes a folder for `transformers`, for PEFT (the LoRA adapter alone), for llama.cpp or for tacit."""
        if format not in get_args(Format):
            raise InputError(f"format is {format!r}; use one of {', '.join(get_args(Format))}")
        if not json.loads(self._source)["is_run"]:
            raise InputError("this is a pretrained model as it is; train it first, and export that run")
        self._loaded.export(os.fspath(to), format, Watcher())


def load(path: PathLike, *, device: str = "cpu", settings: Settings | None = None) -> Model:
    """Loads a run, an export, or a pretrained model by its folder or its hub id."""
    return Model(path, device=device, settings=settings)


def evaluate(
    path: PathLike,
    data: Data | None = None,
    *,
    reward: Reward | None = None,
    verifier: Verifier | None = None,
    device: str = "cpu",
    settings: Settings | None = None,
) -> Evaluation:
    """The same as `load(path).evaluate(data)`."""
    return _evaluate(_source(path, device, settings), data, Watcher(reward=reward, verifier=verifier))


def _source(path: PathLike, device: str, settings: Settings | None) -> str:
    name = os.path.expanduser(path)
    is_run = os.path.isfile(os.path.join(name, "recipe.toml"))
    is_pretrained = os.path.isfile(os.path.join(name, "config.json"))
    # A mistyped run, such as runs/mien, has the form of a hub id, and should not be asked for there.
    is_local = isinstance(path, os.PathLike) or os.path.exists(name) or os.path.isdir(os.path.dirname(name))
    if is_local and not is_run and not is_pretrained:
        raise InputError(f"{name} holds neither a run nor a pretrained model; check the path")
    name = os.path.abspath(name) if is_local else name
    return encoded(path=name, is_run=is_run, settings=assignments(settings), device=device)


def _evaluate(source: str, data: Data | None, watcher: Watcher) -> Evaluation:
    with watcher.reading(data) as file:
        result = json.loads(_tacit.evaluate(source, file, watcher))
    predictions = [built(Prediction, prediction) for prediction in result["predictions"]]
    return built(Evaluation, result["metrics"], metrics=result["metrics"], predictions=predictions)
