"""These tests run against the installed wheel, in a scratch folder."""

import json
import shutil
import subprocess
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import pytest

CRATES = Path(__file__).resolve().parents[2]
STORED = CRATES / "tacit-cli/tests/runs/format-1"
COMMAND = shutil.which("tacit", path=sysconfig.get_path("scripts"))
TINY = {"model": {"width": 16, "layers": 1}, "validation_examples": 6, "test_examples": 6, "eval.max_tokens": 6}


def command(*arguments):
    return json.loads(
        subprocess.run([COMMAND, *map(str, arguments), "--json"], check=True, stdout=subprocess.PIPE).stdout
    )


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The stored run of STAR-LDM names its text encoder by this relative path.
    shutil.copytree(CRATES / "tacit-hub/tests/readers/bert", "bert")


@pytest.fixture
def rows():
    return [{"question": f"twice {number}", "answer": str(2 * number)} for number in range(60)]


@pytest.fixture
def serve():
    """Starts `tacit serve`, and gives its URL. Each server must end cleanly at SIGTERM."""
    with ExitStack() as servers:

        def end(server):
            server.terminate()
            assert server.wait() == 0

        def start(*arguments):
            words = [COMMAND, "serve", *map(str, arguments), "--port", "0", "--json"]
            server = servers.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE))
            servers.callback(end, server)
            return json.loads(server.stdout.readline())["url"]

        yield start
