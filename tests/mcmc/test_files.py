"""Locks on disks that have none, and Ctrl-C while a checkpoint is written."""

import errno
import os
import signal
import sys
import zipfile

import pytest
from mcmc.toy import Toy

from hmcjax import InputError, mcmc
from hmcjax.mcmc.engine import Checkpoint, Length, Run, atomic_write, interrupt_deferred
from hmcjax.store.writer import locked

fcntl = pytest.importorskip("fcntl")


@pytest.fixture
def ctrl_c():
    """A process started in the background inherits a SIGINT that is ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks_is_written_to(tmp_path, monkeypatch, code):
    def refuse(file, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    for content in (b"first", b"resumed"):
        with locked(tmp_path / "run"), atomic_write(tmp_path / "run" / "draws") as file:
            file.write(content)
        assert (tmp_path / "run" / "draws").read_bytes() == content


def test_a_second_writer_is_refused_each_time(tmp_path):
    with locked(tmp_path):
        for _ in range(2):
            with pytest.raises(InputError, match="Another process"), locked(tmp_path):
                pass


def test_ctrl_c_within_the_writing_of_a_checkpoint_waits_for_it(ctrl_c, quick_compilation):
    schedule = mcmc.Schedule([mcmc.RandomWalk("shift")], mcmc.FixedLadder([1]))
    run, written = Run([Toy().model()], schedule, Length(1, 0, 30), [0]), []

    def as_an_entry_opens(frame, event, argument):
        # The archive is marked as busy by then, but nothing has yet undertaken to free it.
        if event == "return" and frame.f_code is zipfile.ZipFile.open.__code__:
            sys.setprofile(None)
            ctrl_c()

    def save(run):
        sys.setprofile(as_an_entry_opens)
        written.append(Checkpoint.of(run.progress, run.length, {}).encode())

    run.complete(progress=False, after_chunk=save)
    assert run.stopped == "interrupted"
    assert [Checkpoint.decode(content, "state.npz").done for content in written] == [10]


def test_a_second_ctrl_c_acts_at_once(ctrl_c):
    survived = []
    with pytest.raises(KeyboardInterrupt), interrupt_deferred():
        for press in range(3):
            ctrl_c()
            survived.append(press)
    assert survived == [0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
