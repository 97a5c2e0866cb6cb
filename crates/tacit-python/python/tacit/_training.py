"""Training one method, and comparing several."""

import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from . import _tacit
from ._arguments import PathLike, Settings, assignments, encoded, require_one_of
from ._data import Data
from ._errors import InputError
from ._results import Comparison, Report, TrainResult, Verdict, built
from ._watcher import Reward, Verifier, Watcher


def train(
    method: str | None = None,
    data: Data | None = None,
    *,
    task: str | None = None,
    recipe: PathLike | None = None,
    model: PathLike | None = None,
    weights_of: PathLike | None = None,
    resume: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    steps: int | None = None,
    epochs: float | None = None,
    minutes: float | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    reward: Reward | None = None,
    verifier: Verifier | None = None,
    settings: Settings | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> TrainResult:
    """Trains a run, and evaluates it on the test split. The arguments are the flags of `tacit train`.

    `weights_of` is `--from`, and `settings` is `--set`. At Ctrl-C it saves a checkpoint and raises `KeyboardInterrupt`;
    `resume` then goes on, and needs the run's `reward` or `verifier` again.
    """
    require_one_of(method=method, recipe=recipe, resume=resume)
    require_one_of(steps=steps, epochs=epochs, minutes=minutes)
    require_one_of(task=task, data=data, resume=resume)
    require_one_of(task=task, recipe=recipe)
    for name, value in {"model": model, "weights_of": weights_of, "out": out}.items():
        require_one_of(resume=resume, **{name: value})
    if all(source is None for source in (method, recipe, resume, weights_of)):
        raise InputError('there is nothing to train; give a method such as "lookahead", a recipe, or a run to resume')
    watcher = Watcher(reward=reward, verifier=verifier, progress=progress)
    with watcher.reading(data) as file:
        arguments = encoded(
            method=method,
            data=file,
            task=task,
            recipe=recipe,
            model=model,
            weights_of=weights_of,
            resume=resume,
            out=out,
            overwrite=overwrite,
            steps=steps,
            epochs=epochs,
            minutes=minutes,
            batch_size=batch_size,
            settings=assignments(settings, seed=seed, **watcher.reward_settings()),
            device=device,
        )
        metrics = json.loads(_tacit.train(arguments, watcher))
    return built(TrainResult, metrics, run=Path(metrics["run"]), metrics=metrics)


def compare(
    data: Data | None = None,
    methods: Sequence[str] = (),
    *,
    task: str | None = None,
    model: PathLike | None = None,
    out: PathLike = "runs/bench/compare",
    overwrite: bool = False,
    minutes: float | None = None,
    seconds: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    seeds: int = 3,
    seed: int | None = None,
    reward: Reward | None = None,
    verifier: Verifier | None = None,
    settings: Settings | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Comparison:
    """Compares methods with next-token training, as `tacit bench` does. Without `methods`, those that suit the data.

    With `minutes`, the time of the whole call, it tunes each method first. The same call goes on from finished runs.
    """
    require_one_of(minutes=minutes, seconds=seconds, steps=steps)
    require_one_of(task=task, data=data)
    watcher = Watcher(reward=reward, verifier=verifier, progress=progress)
    with watcher.reading(data, keep_in=Path(out)) as file:
        arguments = encoded(
            methods=methods.split(",") if isinstance(methods, str) else methods,
            data=file,
            task=task,
            model=model,
            out=out,
            overwrite=overwrite,
            minutes=minutes,
            seconds=seconds,
            steps=steps,
            batch_size=batch_size,
            seeds=seeds,
            seed=seed,
            settings=assignments(settings, **watcher.reward_settings()),
            device=device,
        )
        answer = json.loads(_tacit.compare(arguments, watcher))
    stored = answer["results"]
    page = Path(stored["report"])
    return Comparison(
        verdict=built(Verdict, stored["verdict"]) if stored.get("verdict") else None,
        floor=stored.get("floor"),
        folder=page.parent,
        results=stored["results"],
        markdown=answer["markdown"],
        report=Report(page.read_text(encoding="utf-8")),
    )


def report(*runs: PathLike) -> Report:
    """One web page on some runs or a comparison's folder: a table, curves, samples and each model's thinking."""
    if not runs:
        raise InputError("there is nothing to report on; give a run")
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        _tacit.report([os.fspath(run) for run in runs], str(page), Watcher())
        return Report(page.read_text(encoding="utf-8"))
