"""Runs one command and writes "SECONDS PEAK_BYTES CPU_SECONDS" to a file: stopwatch.py RESULT COMMAND...

A process's ru_maxrss starts at the size of the process that spawned it. This script is therefore a process of its
own and imports next to nothing, which keeps that floor at about 10 MB however large the benchmark has grown.
"""

import ctypes
import os
import sys
import time

PR_SET_CHILD_SUBREAPER = 36
MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024


def main(result: str, command: list[str]) -> int:
    if sys.platform == "linux":
        # PySpark exits without waiting for its JVM. Adopting it counts its memory and keeps it out of the next run.
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    start = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
    seconds = time.perf_counter() - start
    peak = usage.ru_maxrss
    try:
        while True:
            peak += os.wait4(-1, 0)[2].ru_maxrss
    except ChildProcessError:
        pass
    with open(result, "w") as file:  # noqa: PTH123 (pathlib would raise the floor)
        file.write(f"{seconds} {peak * MAXRSS_UNIT} {usage.ru_utime + usage.ru_stime}")
    code = os.waitstatus_to_exitcode(status)
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
