"""What Python documents of Windows, played out on any system."""

import io
import os
import queue
import re
import sys
import threading
from pathlib import Path

import pytest

from jdtfl.cli.main import main
from jdtfl.engine import files
from jdtfl.engine.progress import progress_bar
from jdtfl.system import threads

PACKAGE = Path(files.__file__).parents[1]


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "ascii"])
def test_no_message_crashes_on_a_code_page(monkeypatch, code_page):
    def printed(*arguments):
        stream = io.TextIOWrapper(io.BytesIO(), code_page)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        main(arguments)
        print("".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py")), "\udc80")
        stream.flush()
        return stream.buffer.getvalue().decode(code_page)

    Path("clients.csv").write_text("client,gain,samples\n基站,1e-12,900", "utf-8")
    table = printed("solve", "clients.csv", "--set", "solver=closed_form").splitlines()[1:4]
    assert table[2].startswith(r"\u57fa\u7ad9")
    assert len(set(map(len, table))) == 1
    assert r"'\u57fa'" in printed("solve", "clients.csv", "--set", "solver=基")
    assert "--processes - 1" in printed(
        "sweep", "--coordinator=a:1", "--processes=1", "--process-id=1"
    )


def test_the_main_thread_never_waits_without_a_timeout(monkeypatch):
    """Ctrl-C cannot end such a wait on Windows. Here it arrives between two waits."""
    timeouts, cancelled = [], threading.Event()

    class Watched(queue.SimpleQueue):
        def get(self, timeout=None):
            timeouts.append(timeout)
            if len(timeouts) == 2:
                raise KeyboardInterrupt
            return super().get(timeout=timeout or 1)

    def saving_when_cancelled():
        cancelled.wait(60)
        yield "saved"

    taken = []
    monkeypatch.setattr(queue, "SimpleQueue", Watched)
    with pytest.raises(KeyboardInterrupt):
        threads.run_streams([saving_when_cancelled()], taken.append, cancelled)
    assert (all(timeouts[:2]), taken) == (True, ["saved"])
    assert not [p for p in PACKAGE.rglob("*.py") if "concurrent.futures" in p.read_text("utf-8")]


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_is_open_elsewhere_is_waited_for_or_named(monkeypatch, refusals):
    replace, attempts = os.replace, []

    def while_open(source, target):
        attempts.append(target)
        if len(attempts) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    (path := Path("summary.csv")).write_bytes(b"old")
    monkeypatch.setattr(os, "replace", while_open)
    monkeypatch.setattr(files.time, "sleep", lambda _: None)
    if refusals == 2:
        files.write_bytes(path, b"new")
    else:
        with pytest.raises(PermissionError, match=r"summary\.csv is .* open in another program"):
            files.write_bytes(path, b"new")
    assert (os.listdir(), path.read_bytes()) == ([path.name], b"new" if refusals == 2 else b"old")


@pytest.mark.parametrize(("stored", "said"), [(0, True), (4, True), (10, False)])
def test_a_pipe_is_told_at_once_that_work_is_being_compiled(capsys, stored, said):
    with progress_bar("grid", 10, "trials", shown=True) as update:
        update(stored, stored)
        assert bool(re.search("grid: .*compiling", capsys.readouterr().err)) == said
