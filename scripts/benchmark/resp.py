"""A small RESP2 client for loopback, on which every error reply raises."""

import socket
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

from .failure import DEADLINE_SECONDS, MeasurementError

HOST = "127.0.0.1"
CHUNK = 500

Word = bytes | str | int
Reply = bytes | int | None | list["Reply"]
T = TypeVar("T")


class ReplyError(MeasurementError):
    """The server answered with an error."""


def chunks(items: Iterable[T]) -> Iterator[list[T]]:
    remaining = iter(items)
    while chunk := list(islice(remaining, CHUNK)):
        yield chunk


def encode(command: Sequence[Word]) -> bytes:
    words = [
        word if isinstance(word, bytes) else str(word).encode() for word in command
    ]
    return b"*%d\r\n" % len(words) + b"".join(
        [b"$%d\r\n%b\r\n" % (len(w), w) for w in words]
    )


class Client:
    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection((HOST, port), DEADLINE_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = self._socket.makefile("rb")

    def close(self) -> None:
        self._input.close()
        self._socket.close()

    def exchange(self, request: bytes) -> Reply:
        self._socket.sendall(request)
        return self._read()

    def call(self, *command: Word) -> Reply:
        return self.exchange(encode(command))

    def number(self, *command: Word) -> int:
        reply = self.call(*command)
        if not isinstance(reply, int):
            raise MeasurementError(f"{command[0]!r} did not answer with a number")
        return reply

    def array(self, *command: Word) -> list[Reply]:
        reply = self.call(*command)
        if not isinstance(reply, list):
            raise MeasurementError(f"{command[0]!r} did not answer with an array")
        return reply

    def text(self, *command: Word) -> str:
        reply = self.call(*command)
        if not isinstance(reply, bytes):
            raise MeasurementError(f"{command[0]!r} did not answer with a string")
        return reply.decode(errors="replace")

    def info(self, section: str) -> dict[str, str]:
        lines = (
            line.partition(":") for line in self.text("INFO", section).splitlines()
        )
        return {name: value for name, colon, value in lines if colon}

    def field(self, section: str, name: str) -> str:
        value = self.info(section).get(name)
        if value is None:
            raise MeasurementError(f"INFO {section} has no {name}")
        return value

    def pipeline(self, commands: Iterable[Sequence[Word]]) -> None:
        for chunk in chunks(commands):
            self._socket.sendall(b"".join(map(encode, chunk)))
            for _ in chunk:
                self._read()

    def spread(self, head: Sequence[Word], items: Iterable[Sequence[Word]]) -> None:
        """Sends a variadic command as often as it takes to carry all of `items`."""
        for chunk in chunks(items):
            self.call(*head, *[word for item in chunk for word in item])

    def _read(self) -> Reply:
        line = self._input.readline()
        if not line:
            raise MeasurementError("the server closed the connection")
        kind, rest = line[:1], line[1:-2]
        if kind == b"+":
            return rest
        if kind == b"-":
            raise ReplyError(rest.decode(errors="replace"))
        if kind not in b":$*" or not rest.removeprefix(b"-").isdigit():
            raise MeasurementError(f"not a RESP2 reply: {line[:80]!r}")
        number = int(rest)
        if kind == b":":
            return number
        if number < 0:
            return None
        if kind == b"$":
            return self._input.read(number + 2)[:-2]
        return [self._read() for _ in range(number)]
