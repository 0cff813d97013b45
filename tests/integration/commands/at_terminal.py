"""Runs a command with a terminal as its stderr, and copies what that gets to stdout.

If TYPED is set, the terminal is also its stdin, and has that text waiting.
"""

import contextlib
import os
import subprocess
import sys
import termios

screen, terminal = os.openpty()
termios.tcsetwinsize(terminal, (24, 120))
keyboard = terminal if "TYPED" in os.environ else None
os.write(screen, os.environ.get("TYPED", "").encode())
with subprocess.Popen(sys.argv[1:], stdin=keyboard, stdout=subprocess.DEVNULL, stderr=terminal) as process:
    os.close(terminal)
    # Reading fails once the other end is closed.
    with contextlib.suppress(OSError):
        while chunk := os.read(screen, 65536):
            sys.stdout.buffer.write(chunk)
sys.exit(process.returncode)
