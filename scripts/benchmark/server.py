"""A server on a free loopback port and in a directory of its own, both gone afterwards.

Every server gets the same command line, and counts as started only once it holds the right
number of keys.
"""

import os
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from . import processes
from .failure import MeasurementError, expect, wait_until
from .resp import HOST, Client, ReplyError

SNAPSHOT = "dump.rdb"
AOF_DIRECTORY = "appendonlydir"
NO_DISK = {"appendonly": "no", "save": ""}


def with_aof(sync: str) -> dict[str, str]:
    """Directives for an AOF that is rewritten only on request."""
    return {
        "appendonly": "yes",
        "appendfsync": sync,
        "auto-aof-rewrite-percentage": "0",
    }


@dataclass(frozen=True)
class Data:
    """A snapshot file or an AOF directory, and the number of keys in it."""

    path: Path
    keys: int


@dataclass(frozen=True)
class Server:
    pid: int
    port: int
    directory: Path
    client: Client
    seconds_to_first_reply: float

    def cpu_seconds(self) -> float:
        return processes.cpu_seconds(self.pid)

    def megabytes(self) -> float:
        return processes.megabytes(self.pid)

    def keys(self) -> int:
        return self.client.number("DBSIZE")

    def version(self) -> str:
        info = self.client.info("server")
        for product in ("amberkv", "Valkey", "Redis"):
            if number := info.get(f"{product.lower()}_version"):
                return f"{product} {number}"
        raise MeasurementError("INFO server names no version")


def warm(file: Path) -> None:
    """Leaves a file in the page cache, with nothing to write back."""
    with file.open("rb", buffering=0) as source:
        buffer = bytearray(1 << 20)
        while source.readinto(buffer):
            pass
        os.fsync(source.fileno())


def _install(data: Data, directory: Path) -> None:
    # A server appends to its AOF, but replaces its snapshot by renaming.
    if data.path.is_dir():
        shutil.copytree(data.path, directory / AOF_DIRECTORY)
    else:
        os.link(data.path, directory / SNAPSHOT)
    for file in directory.rglob("*"):
        if file.is_file():
            warm(file)


def _free_ports() -> tuple[int, int]:
    """One for clients, and one for the cluster bus."""
    with socket.socket() as first, socket.socket() as second:
        first.bind((HOST, 0))
        second.bind((HOST, 0))
        return first.getsockname()[1], second.getsockname()[1]


def _first_reply(
    process: processes.Process, port: int, output: Path
) -> tuple[Client, int]:
    """Asks for the number of keys until the answer is not -LOADING."""
    client: Client | None = None
    keys = 0

    def answered() -> bool:
        nonlocal client, keys
        if process.poll() is not None:
            reason = processes.last_line(output.read_bytes())
            raise MeasurementError(
                f"the server ended with {process.returncode}: {reason}"
            )
        with suppress(ConnectionRefusedError):
            client = client or Client(port)
            try:
                keys = client.number("DBSIZE")
                return True
            except ReplyError as error:
                if not str(error).startswith("LOADING"):
                    raise
        return False

    wait_until("the first reply", answered, interval=0.002)
    assert client is not None
    return client, keys


@contextmanager
def start(
    command: Sequence[object],
    work: Path,
    data: Data | None,
    directives: Mapping[str, str],
    files: Mapping[str, str] | None = None,
) -> Iterator[Server]:
    with ExitStack() as stack:
        directory = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="run-", dir=work))
        )
        if data:
            _install(data, directory)
        for name, text in (files or {}).items():
            (directory / name).write_text(text)
        port, bus_port = _free_ports()
        settings = {
            "bind": HOST,
            "port": port,
            "dir": directory,
            **NO_DISK,
            **directives,
        }
        if "cluster-enabled" in directives:
            settings["cluster-port"] = bus_port
        arguments = [
            word for name, value in settings.items() for word in (f"--{name}", value)
        ]
        output = directory / "output"
        sink = stack.enter_context(output.open("wb"))

        began = time.monotonic()
        process = stack.enter_context(
            processes.spawn([*command, *arguments], sink, cwd=directory)
        )
        client, keys = _first_reply(process, port, output)
        seconds = time.monotonic() - began

        stack.enter_context(closing(client))
        pid = int(client.field("server", "process_id"))
        if pid not in processes.family(process.pid):
            raise MeasurementError(f"another server took port {port}")
        expect("keys at start", keys, data.keys if data else 0)
        yield Server(pid, port, directory, client, seconds)
