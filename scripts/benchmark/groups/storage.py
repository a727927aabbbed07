"""Loading, memory, snapshots, KEYS and replay."""

import statistics
import time
from collections.abc import Callable
from functools import cache

from .. import load, probe
from ..datasets import MILLION, MIXED, SET_AOF, STRINGS, key
from ..failure import expect, wait_until
from ..figures import Figure
from ..load import SET, Load
from ..plan import Setup, Step, Trial
from ..server import SNAPSHOT, Data, Server, start, with_aof

RANDOM_WRITES = Load(SET, clients=20, pipeline=4)
# How long after BGSAVE's reply a bystander's wait still counts as its pause.
PAUSE_WINDOW_SECONDS = 0.1
KEYS_NEEDLE = b"99999"


def loaded(trial: Trial, server: Server) -> list[float]:
    """The time to the first reply, and the memory a second later."""
    time.sleep(trial.seconds(1))
    return [server.seconds_to_first_reply, server.megabytes()]


def save(
    server: Server, meanwhile: Callable[[], object] = lambda: None
) -> tuple[float, float]:
    """Runs BGSAVE, and returns the seconds to its reply and to the new file."""
    snapshot = server.directory / SNAPSHOT
    old = snapshot.stat().st_ino

    def running() -> bool:
        return server.client.field("persistence", "rdb_bgsave_in_progress") == "1"

    # INFO alone would add up to a timer tick for a server that has to notice its child's exit.
    def ended() -> bool:
        meanwhile()
        return snapshot.stat().st_ino != old or not running()

    began = time.monotonic()
    server.client.call("BGSAVE")
    answered = time.monotonic()
    wait_until("the snapshot", ended, interval=0.01)
    finished = time.monotonic()
    wait_until("BGSAVE to end", lambda: not running())
    expect("BGSAVE", server.client.field("persistence", "rdb_last_bgsave_status"), "ok")
    expect("a new snapshot", snapshot.stat().st_ino != old, True)
    return answered - began, finished - began


def _save_when_idle(trial: Trial, server: Server) -> list[float]:
    with probe.watching(server.port) as waits:
        began = time.monotonic()
        answer, seconds = save(server)
    if trial.round == 0:
        saved = Data(server.directory / SNAPSHOT, server.keys())
        with start([trial.binary], trial.store.work, saved, {}):
            pass
    pause = max(1e3 * answer, waits.longest_ms(began + answer + PAUSE_WINDOW_SECONDS))
    return [pause, waits.longest_ms(), seconds]


def _save_under_writes(trial: Trial, server: Server) -> list[float]:
    keys, samples = server.keys(), [loaded(trial, server)[1]]
    due = 0.0

    # Reading Pss walks the page tables, so it is kept to a fifth of the time.
    def sample() -> None:
        nonlocal due
        if (began := time.monotonic()) >= due:
            samples.append(server.megabytes())
            due = began + 5 * (time.monotonic() - began)

    with load.beside(trial, server, RANDOM_WRITES):
        save(server, sample)
        samples.append(server.megabytes())
    expect("keys", server.keys(), keys)
    return [max(samples) - samples[0]]


@cache
def _matches(keys: int) -> set[bytes]:
    return {name for name in map(key, range(keys)) if KEYS_NEEDLE in name}


def _keys_ms(server: Server) -> float:
    wanted = _matches(server.keys())
    began = time.monotonic()
    found = server.client.array("KEYS", b"*%b*" % KEYS_NEEDLE)
    elapsed = time.monotonic() - began
    expect("KEYS", sorted(found, key=repr), sorted(wanted))
    return 1e3 * elapsed


def _wait_during_keys(_: Trial, server: Server) -> list[float]:
    _matches(server.keys())
    with probe.watching(server.port) as waits:
        _keys_ms(server)
    return [waits.longest_ms()]


STEPS = [
    Step(
        "load",
        Setup(STRINGS),
        [
            Figure("load_strings", "Start to first reply, strings", "s", 0.2),
            Figure("memory_strings", "Memory, strings", "MB", 0.85),
        ],
        loaded,
        shares=True,
    ),
    Step(
        "load",
        Setup(MIXED),
        [
            Figure("load_mixed", "Start to first reply, mixed", "s", 0.3),
            Figure("memory_mixed", "Memory, mixed", "MB", 0.75),
        ],
        loaded,
    ),
    Step(
        "save",
        Setup(STRINGS),
        [
            Figure("save_pause", "BGSAVE pause", "ms", 0.2),
            Figure("save_wait", "Longest wait in the whole BGSAVE", "ms"),
            Figure("save_time", "BGSAVE time", "s", 0.3),
        ],
        _save_when_idle,
        shares=True,
    ),
    Step(
        "save",
        Setup(STRINGS),
        [Figure("save_memory", "BGSAVE extra memory under writes", "MB", 0.15)],
        _save_under_writes,
    ),
    Step(
        "keys",
        Setup(STRINGS),
        [Figure("keys_wait", "Longest wait during KEYS", "ms", 0.05)],
        _wait_during_keys,
        shares=True,
    ),
    Step(
        "keys",
        Setup(MILLION),
        [Figure("keys_time", "KEYS over a million keys", "ms", 0.5)],
        lambda _, server: [statistics.median(_keys_ms(server) for _ in range(3))],
    ),
    Step(
        "replay",
        Setup(SET_AOF, with_aof("always")),
        [Figure("replay", "Replay of five million SETs", "s", 0.5)],
        lambda _, server: [server.seconds_to_first_reply],
    ),
]
