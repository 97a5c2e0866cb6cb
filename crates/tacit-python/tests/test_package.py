import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import datasets
import pandas
import pytest
import reasoning_gym
import tacit
from conftest import COMMAND, CRATES, STORED, TINY, command
from PIL import Image

GRPO = {**TINY, "grpo.answers": 4}


def train(data, out="run", method="ntp", **arguments):
    return tacit.train(method, data, out=out, **{"steps": 3, "batch_size": 4, "settings": TINY, **arguments})


def test_each_form_of_data_trains_as_its_file_does(rows):
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    flags = ["--set=model.width=16", "--set=layers=1", *(f"--set={key}={TINY[key]}" for key in list(TINY)[1:])]
    expected = command("train", "--method=ntp", "--data=rows.jsonl", "--steps=3", "--batch-size=4", *flags)
    frame = pandas.DataFrame(rows).astype({"answer": "Int64"}).assign(note=pandas.NA, score=float("nan"))
    labelled = datasets.Dataset.from_list(rows).class_encode_column("answer")
    for index, data in enumerate([Path("rows.jsonl"), rows, iter(rows), frame, labelled]):
        assert train(data, f"run-{index}").metrics["test_loss"] == expected["test_loss"]


def test_a_model_generates_evaluates_and_exports_as_the_command_does(rows):
    model = tacit.load(STORED / "lookahead")
    pieces = []
    answer = model.generate("twice", temperature=1, seed=4, latents=3, thought=True, on_text=pieces.append)
    flags = ["--temperature=1", "--seed=4", "--set=lookahead.latents=3", "--thought"]
    expected = command("generate", STORED / "lookahead", "--prompt=twice", *flags)
    assert {key: getattr(answer, key) for key in expected} == expected
    assert len(pieces) > 1 and "".join(pieces) == answer.text
    assert model.evaluate().metrics["loss"] == command("eval", STORED / "lookahead")["loss"]
    judged = model.evaluate(rows[:4], verifier=lambda _, row: row["answer"] == "2")
    assert judged.accuracy == 0.25 and [each.verdict for each in judged.predictions] == [False, True, False, False]
    model.export("exported", format="tacit")
    assert tacit.load("exported").generate("twice") == model.generate("twice")

    pretrained = CRATES / "tacit-hub/tests/models/qwen2"
    expected = command("generate", "--model", pretrained, "--system=tide", "--prompt=twice")
    assert tacit.load(pretrained).generate("twice", system="tide").text == expected["text"]


def test_images_may_be_paths_or_pil_images():
    images = [Image.new("RGB", (8, 8), (4 * shade, 0, 0)) for shade in range(40)]
    names = [f"{shade}.png" for shade in range(40)]
    for image, name in zip(images, names, strict=True):
        image.save(name)
    objects, paths, reversed_paths = (
        [{"image": image, "prompt": f"shade {at}", "answer": "red"} for at, image in enumerate(column)]
        for column in [images, names, names[::-1]]
    )
    model = tacit.load(train(objects))
    losses = [model.evaluate(data).metrics["loss"] for data in (objects, paths, reversed_paths)]
    assert losses[0] == losses[1] != losses[2]
    assert model.generate("shade 3", image=images[3]) == model.generate("shade 3", image="3.png")


def test_a_reasoning_gym_task_is_the_reward(caplog):
    task = reasoning_gym.create_dataset("leg_counting", size=60, seed=0)
    scored = []

    def reward(prediction, row):
        scored.append(row)
        assert threading.current_thread() is threading.main_thread()
        return task.score_answer(prediction, row)

    result = train(task, method="grpo", reward=reward, settings=GRPO)
    assert "metadata" not in caplog.text
    assert result.step == 6 and scored and all(row in json.loads(json.dumps(list(task))) for row in scored)
    with pytest.raises(tacit.InputError, match="judged by the function"):
        tacit.train(resume=result, steps=5)
    assert tacit.train(resume=result, steps=5, reward=lambda *_: 1.0).accuracy == 1.0


def test_a_reward_is_learned(rows):
    settings = {**GRPO, "train.stage_steps": [20], "train.learning_rate": 1e-2, "grpo.answers": 8}
    result = train(rows, method="grpo", steps=60, verifier=lambda prediction, _: "7" in prediction, settings=settings)
    assert result.accuracy == 1.0


def test_a_fault_in_a_reward_is_raised_as_it_is(rows):
    with pytest.raises(ZeroDivisionError):
        train(rows, "raises", "grpo", reward=lambda *_: 1 / 0, settings=GRPO)
    for index, value in enumerate([None, "1", float("nan")]):
        with pytest.raises(tacit.InputError, match="finite number"):
            train(rows, f"run-{index}", "grpo", reward=lambda *_, value=value: value, settings=GRPO)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "lookahed"}, "lookahead"),
        ({"steps": -1}, "steps"),
        ({"steps": "many"}, "steps"),
        ({"minutes": 1}, "steps and minutes"),
        ({"settings": {"model.width": 10**9}}, "width"),
        ({"settings": {"no.key": 1}}, "no.key"),
        ({"device": "abacus"}, "abacus"),
        ({"reward": 3}, "give a function"),
        ({"data": []}, "data holds no examples"),
        ({"data": {"prompt": ["a"]}}, "list of dicts"),
        ({"data": [{"prompt": "a", "answer": "b"}, 3]}, r"data\[1\]"),
        ({"data": [{"prompt": "a", "answer": "b"}, {"prompt": "", "answer": "b"}]}, r"data\[1\]"),
        ({"data": [{"prompt": object(), "answer": "b"}]}, r"data\[0\]"),
    ],
)
def test_a_bad_argument_is_an_exception_that_names_it(rows, arguments, words):
    with pytest.raises(ValueError, match=words):
        train(**{"data": rows, **arguments})


def test_a_bad_query_is_an_exception():
    model = tacit.load(STORED / "lookahead")
    for arguments in [
        {},
        {"prompt": ["a"]},
        {"prompt": "t", "depth": 2},
        {"prompt": "t", "top_p": 2},
        {"prompt": "t" * 9999},
    ]:
        with pytest.raises(tacit.InputError):
            model.generate(**arguments)
    with pytest.raises(tacit.InputError, match="neither a run"):
        tacit.load("bert/missing")


def test_other_threads_run_and_ctrl_c_leaves_a_checkpoint(rows):
    metrics = Path("run/metrics.jsonl")

    def interrupt():
        # This thread gets to look only if training has released the GIL.
        while not (metrics.exists() and metrics.read_text()):
            threading.Event().wait(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        train(rows, steps=10**7, settings={**TINY, "checkpoint_every": 10**7, "validate_every": 0, "train.patience": 0})
    saved = max(int(path.stem.removeprefix("step-")) for path in Path("run/checkpoints").glob("step-*"))
    assert saved > 0 and tacit.train(resume="run", steps=saved + 2).step == saved + 2


def test_ctrl_c_within_a_reward_leaves_a_checkpoint_too(rows):
    calls = []

    def reward(*_):
        calls.append(None)
        if len(calls) == 2000:
            raise KeyboardInterrupt
        return 0.0

    with pytest.raises(KeyboardInterrupt):
        train(rows, method="grpo", steps=10**6, reward=reward, settings={**GRPO, "train.stage_steps": [1]})
    assert any(path.stem > "step-00000002" for path in Path("run/checkpoints").glob("step-*"))


def test_a_comparison_goes_on_from_its_runs_and_shows_in_a_notebook(rows):
    first, again = (tacit.compare(rows, ["mutor"], steps=3, seeds=2, settings=TINY, out="both") for _ in range(2))
    assert [result["method"] for result in first.results] == ["ntp", "mutor"] and first.verdict.text in str(first)
    assert [result["seconds"] for result in again.results] == [result["seconds"] for result in first.results]
    assert "<script" not in first._repr_html_() and "mutor" in first._repr_html_()


def test_a_notebook_shows_a_bar_and_the_report(rows):
    from nbclient import execute
    from nbformat.v4 import new_code_cell, new_notebook

    source = f"import tacit\ntacit.report(tacit.train('ntp', {rows}, steps=5, settings={TINY}, out='<b>'))"
    outputs = execute(new_notebook(cells=[new_code_cell(source)]), cwd=".").cells[0].outputs
    bar, report = (output.data["text/html"] for output in outputs if "data" in output)
    assert '<progress value="5" max="5">' in bar and "&lt;b&gt;" in bar and report.startswith("<iframe")


def test_the_command_has_its_exit_codes():
    assert subprocess.run([COMMAND, "eval", "missing"]).returncode == 2
    printed = subprocess.run([sys.executable, "-m", "tacit", "--version"], capture_output=True, text=True).stdout
    assert printed == f"tacit {tacit.__version__}\n"
