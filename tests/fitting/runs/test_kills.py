"""The command in processes of its own, ended by real signals."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import pytest
from fitting.runs import tiny

import hmcjax
from hmcjax.commands.cli import main
from hmcjax.fitting.folder import CHECKPOINT
from hmcjax.store.checkpoint import Checkpoint

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

DRAWS = 800
LEEWAY = 100
# With a checkpoint after every chunk, a kill often falls within a write. Past a given draw the fit
# marks time, so it cannot finish before its signal, however late that is sent.
EAGER = """
import signal, sys
from hmcjax.commands import cli
from hmcjax.mcmc.run import Run
from hmcjax.fitting import folder
signal.signal(signal.SIGINT, signal.default_int_handler)
folder._LEAST_SECONDS_APART, folder._LARGEST_SHARE_OF_TIME = 0, 1e9
last, advance = int(sys.argv.pop(1)), Run.advance
Run.advance = lambda run: run.progress.done >= last or advance(run)
sys.exit(cli.main())
"""


@lru_cache(maxsize=1)
def draws_in(content):
    return Checkpoint.decode(content, CHECKPOINT).done


def done(out):
    file = out / CHECKPOINT
    return draws_in(file.read_bytes()) if file.exists() else 0


@contextmanager
def running(arguments, environment, out, until):
    """A fit that has saved `until` draws. Each checkpoint on the way must be whole, and later."""
    line = [sys.executable, "-c", EAGER, str(until + LEEWAY), *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    with subprocess.Popen(line, env=environment, **pipes) as process:
        try:
            before = done(out)
            while (now := done(out)) < until:
                assert process.poll() is None, process.stdout.read()
                assert now >= before
                before = now
                time.sleep(0.02)
            yield process
        finally:
            process.kill()


def test_killed_and_interrupted_runs_resume_exactly(command, environment, tmp_path, chunks, capsys):
    out, command = tmp_path / "run", [*command, f"--draws={DRAWS}", "--no-report"]
    with running(command, environment, out, until=1) as process:
        process.send_signal(signal.SIGSTOP)
        for intruder in ("--resume", "--overwrite"):
            assert main([*command, intruder]) == 2
            assert "Another process is writing" in capsys.readouterr().err
    assert process.returncode == -signal.SIGKILL
    with pytest.raises(hmcjax.InputError, match="--resume"):
        hmcjax.load(out)

    assert list(Path(environment["HOME"]).rglob("hmcjax/compiled/*"))

    with running([*command, "--resume"], environment, out, until=done(out) + 40) as process:
        pass
    assert process.returncode == -signal.SIGKILL

    with running([*command, "--resume"], environment, out, until=done(out) + 40) as process:
        process.send_signal(signal.SIGINT)
        printed = process.communicate(timeout=120)[0]
    assert process.returncode == 130
    assert "spins found" in printed and "was interrupted" in printed and "Traceback" not in printed
    assert 40 < hmcjax.load(out).draws["k"].shape[1] < DRAWS

    reached = done(out)
    assert main([*command, "--resume"]) == 0
    assert chunks[0] == reached
    tiny.assert_same_run(hmcjax.load(out), tiny.fit(draws=DRAWS))
    assert list(out.rglob("*.partial")) == []
