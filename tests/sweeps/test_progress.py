import io
import sys

import pytest

from hoqst_hpc import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(stream, monkeypatch, seconds=3600):
    """Return what a run of 100 points prints, of which 20 were stored already."""
    now = 0.0
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    bar = progress.Progress(100, 20)
    for now in range(seconds):
        bar.update(80 * now / seconds, 0, "" if now else "2 jobs waiting")
    bar.close(80, 3)
    return stream.getvalue()


def test_a_log_gets_few_plain_lines(monkeypatch):
    text = shown(io.StringIO(), monkeypatch)
    lines = text.splitlines()
    assert "\r" not in text
    assert 20 < len(lines) < 60
    assert lines[0] == " 20% 20/100 points, 0:00, 2 jobs waiting"
    assert lines[1] == " 20% 20/100 points, 0:05, about 59:55 left"
    assert lines[-1] == "100% 100/100 points, 3 failed, 59:59"


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_bar_is_redrawn_in_place(monkeypatch, stream):
    text = shown(stream(), monkeypatch, seconds=10)
    assert (text.count("\n"), text.count("\r")) == (1, 11)
    assert text.split("\r")[-1].startswith(f"[{'#' * 24}] 100% 100/100 points")


def test_a_closed_stream_does_not_end_the_run(monkeypatch):
    class Closed(io.StringIO):
        attempts = 0

        def write(self, text):
            self.attempts += 1
            raise BrokenPipeError

    stream = Closed()
    shown(stream, monkeypatch)
    assert stream.attempts == 1
