"""Starts processes that cannot outlive the benchmark, and counts what they and their children use."""

import ctypes
import os
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .failure import DEADLINE_SECONDS, MeasurementError

PR_SET_PDEATHSIG = 1
CPUCLOCK_SCHED = 2
LIBC = ctypes.CDLL(None)

Process = subprocess.Popen[bytes]


@contextmanager
def spawn(
    command: Sequence[object],
    stdout: int | IO[bytes] = subprocess.PIPE,
    stdin: int = subprocess.DEVNULL,
    cwd: Path | None = None,
) -> Iterator[Process]:
    """Runs `command` in a process group of its own, which is killed on leaving."""
    with subprocess.Popen(
        [str(word) for word in command],
        stdin=stdin,
        stdout=stdout,
        stderr=subprocess.STDOUT,
        cwd=cwd,
        start_new_session=True,
        # Covers the one exit that runs no clean-up: the benchmark itself being killed.
        preexec_fn=lambda: LIBC.prctl(PR_SET_PDEATHSIG, signal.SIGKILL),  # noqa: PLW1509 (the benchmark has no threads)
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def last_line(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    return lines[-1].strip() if lines else "no output"


def finish(name: str, process: Process) -> bytes:
    """Waits for a process to succeed, and returns its output."""
    try:
        output, _ = process.communicate(timeout=DEADLINE_SECONDS)
    except subprocess.TimeoutExpired:
        raise MeasurementError(f"{name} timed out") from None
    if process.returncode != 0:
        # Buffered standard output can land after the complaint on standard error.
        errors = [line for line in output.splitlines() if b"error" in line.lower()]
        reason = last_line(errors[-1] if errors else output)
        raise MeasurementError(f"{name} ended with {process.returncode}: {reason}")
    return output


def output_of(program: Path, *arguments: object) -> str:
    with spawn([program, *arguments]) as process:
        return finish(program.name, process).decode(errors="replace")


def family(pid: int) -> list[int]:
    """A process and its descendants, parents first."""
    members = [pid]
    for task in Path(f"/proc/{pid}/task").glob("*"):
        with suppress(FileNotFoundError, ProcessLookupError):
            for child in (task / "children").read_text().split():
                members += family(int(child))
    return members


def cpu_seconds(pid: int) -> float:
    """The CPU time of all threads and children, those that have ended too."""
    total = 0.0
    for member in family(pid):
        try:
            # This is the clock that clock_getcpuclockid(3) names. It counts nanoseconds.
            total += time.clock_gettime(~member << 3 | CPUCLOCK_SCHED)
            fields = Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            if member == pid:
                raise
            continue
        # Of children that were waited for, the kernel shows only ticks.
        total += (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
    return total


def main_thread_seconds(pid: int) -> float:
    """The CPU time of the thread that a process started with."""
    return int(Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0]) / 1e9


def megabytes(pid: int) -> float:
    """`Pss_Anon` of a process and its children, in which a page that they share counts once."""
    kibibytes = 0
    for member in family(pid):
        with suppress(FileNotFoundError, ProcessLookupError):
            for line in Path(f"/proc/{member}/smaps_rollup").read_text().splitlines():
                if line.startswith("Pss_Anon:"):
                    kibibytes += int(line.split()[1])
    if kibibytes == 0:
        raise MeasurementError("the kernel reports no Pss_Anon for the server")
    return kibibytes * 1024 / 1e6
