"""Finds the `coordinator` program, runs it, forwards its progress, and stops it when Python is interrupted."""

import codecs
import errno
import functools
import importlib.metadata
import os
import selectors
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ._errors import RunError, ThresherError, UsageError, error_for

_MAX_KEPT_CHARACTERS = 1 << 16
_CHUNK_BYTES = 1 << 16
_ERROR_PREFIX = "error: "


@dataclass(frozen=True)
class ProcessResult:
    exit_code: int
    stdout: bytearray
    message: str

    def error(self) -> ThresherError:
        return error_for(self.exit_code, self.message)


class _StderrReader:
    """Reads stderr of any size. Progress is shown as it comes; the error is kept, since it will be raised.

    Stderr is only text, so the error is recognised by its prefix. The exception's type comes from the exit code.
    """

    def __init__(self, show: bool) -> None:
        self._show = show
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._partial_line = ""
        self._tail = ""
        self._error = ""

    def feed(self, chunk: bytes) -> None:
        """An empty chunk marks the end of the stream."""
        text = self._partial_line + self._decoder.decode(chunk, final=not chunk)
        cut = text.rfind("\n") + 1 if chunk and len(text) < 2 * _MAX_KEPT_CHARACTERS else len(text)
        text, self._partial_line = text[:cut], text[cut:]
        start = 0 if self._error else ("\n" + text).find("\n" + _ERROR_PREFIX)
        if start >= 0:
            text, self._error = text[:start], (self._error + text[start:])[:_MAX_KEPT_CHARACTERS]
        self._tail = (self._tail + text)[-_MAX_KEPT_CHARACTERS:]
        if self._show and text and sys.stderr:
            sys.stderr.write(text)
            sys.stderr.flush()

    def error_message(self, exit_code: int) -> str:
        if self._error:
            return self._error.removeprefix(_ERROR_PREFIX).rstrip()
        lines = [f"coordinator ended with exit code {exit_code}", *self._tail.splitlines()[-10:]]
        if exit_code < 0:
            lines[0] = f"coordinator was ended by signal {-exit_code} ({signal.strsignal(-exit_code)})"
        if exit_code == -signal.SIGKILL:
            lines.append("help: if the machine ran out of memory, lower `memory` or `threads`; running again is safe")
        return "\n".join(lines)


def run(command: str, arguments: Sequence[str], *, show: bool, folder: Path | None = None) -> ProcessResult:
    stdout, stderr = bytearray(), _StderrReader(show)
    # A terminal and Jupyter send SIGINT to the whole process group, but others to Python alone. The program takes a
    # second signal as "die now", before it has cancelled its run. So it inherits a blocked SIGINT, and gets one
    # SIGTERM from here. It stays in the process group, since that is what a scheduler kills.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    process = None
    try:
        try:
            process = _start([command, "--log-format=text", *arguments], folder)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        exit_code = _read_until_exit(process, stdout, stderr)
    finally:
        if process is not None:
            _terminate(process)
    return ProcessResult(exit_code, stdout, stderr.error_message(exit_code))


def _start(arguments: Sequence[str], folder: Path | None) -> subprocess.Popen[bytes]:
    program = os.environ.get("THRESHER_PROGRAM") or _installed_program()
    try:
        return subprocess.Popen(
            [program, *arguments], cwd=folder, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    except ValueError as error:
        raise UsageError(f"an argument cannot be passed to a program: {error}\nhelp: remove that character") from None
    except OSError as error:
        if error.errno == errno.E2BIG:
            raise UsageError(
                "an argument is longer than the system allows, which is 128 KiB on Linux\n"
                "help: move long SQL or a long value into the job file"
            ) from None
        raise RunError(
            f"cannot start {program}: {error.strerror}\nhelp: install the wheel again, or correct THRESHER_PROGRAM"
        ) from None


@functools.cache
def _installed_program() -> Path:
    """The program that came with this module. One on PATH may be of another release, or not Thresher's at all."""
    packages = Path(__file__).parent.parent
    recorded = [
        Path(str(file.locate()))
        for distribution in importlib.metadata.distributions(name="thresher")
        for file in distribution.files or []
        if file.name == "coordinator"
    ]
    # `pip install --target` puts programs beside the packages, but records another path.
    for path in [packages / "bin" / "coordinator", *recorded]:
        if path.is_file():
            return path
    raise RunError(
        f"the module in {packages} has no coordinator program with it\n"
        "help: install the wheel, or set THRESHER_PROGRAM to the program's path"
    )


def _read_until_exit(process: subprocess.Popen[bytes], stdout: bytearray, stderr: _StderrReader) -> int:
    """Reads both pipes to their ends in this thread, which is the one whose output a notebook shows in the cell."""
    with selectors.DefaultSelector() as selector:
        for pipe, feed in ((process.stdout, stdout.extend), (process.stderr, stderr.feed)):
            if pipe is not None:
                selector.register(pipe, selectors.EVENT_READ, feed)
        while selector.get_map():
            for ready, _ in selector.select():
                chunk = os.read(ready.fd, _CHUNK_BYTES)
                ready.data(chunk)
                if not chunk:
                    selector.unregister(ready.fileobj)
    return process.wait()


def _terminate(process: subprocess.Popen[bytes]) -> None:
    """Cancels the program if it still runs, and waits for it to release the output. A second interrupt kills it."""
    with process:
        try:
            process.terminate()
            _read_until_exit(process, bytearray(), _StderrReader(show=False))
        finally:
            process.kill()
            process.wait()
