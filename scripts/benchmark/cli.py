"""Measures amberkv, Redis 8.8 and Valkey 9.1 in one run, and prints a table of medians."""

import argparse
import logging
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

from . import groups, report, results, rounds
from .datasets import Store
from .failure import MeasurementError
from .figures import SUBJECT, TITLES
from .plan import Trial
from .publish import publish
from .results import Group, Results

log = logging.getLogger(__name__)

ROOT = Path(__file__).resolve().parents[2]
PEER_PROGRAMS = {"redis": "redis-8.8", "valkey": "valkey-9.1"}
TOOLS = ("redis-7.0", "redis-benchmark", "redis-check-rdb", "redis-cli")
# Above this, the largest key range no longer fits redis-benchmark's integers.
MAX_SCALE = 1


def _options() -> argparse.Namespace:
    further = [name for name in groups.ALL if name not in groups.DEFAULT]
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=__doc__,
        epilog=f"Default groups: {' '.join(groups.DEFAULT)}. Further groups: {' '.join(further)}.",
    )
    add = parser.add_argument
    add(
        "groups",
        nargs="*",
        metavar="GROUP",
        help="a group of figures, `default`, `cluster` or `all`",
    )
    add("--rounds", type=int, default=3, metavar="N", help="default: 3")
    add(
        "--servers",
        default=",".join(TITLES),
        metavar="LIST",
        help="default: %(default)s",
    )
    add("--scale", type=float, default=1.0, metavar="F", help="fraction of every count")
    add(
        "--binary",
        type=Path,
        metavar="PATH",
        help="measure this instead of building amberkv",
    )
    add(
        "--work",
        type=Path,
        default=ROOT / "target/bench",
        metavar="DIR",
        help="for data files",
    )
    files = parser.add_mutually_exclusive_group().add_argument
    files(
        "--json",
        type=Path,
        metavar="FILE",
        help="save samples, keeping its other groups",
    )
    files(
        "--report",
        type=Path,
        metavar="FILE",
        help="render saved samples, measuring nothing",
    )
    add(
        "--publish",
        action="store_true",
        help="rewrite the tables and the chart in docs/",
    )
    options = parser.parse_args()

    sets = {"default": groups.DEFAULT, "all": groups.ALL, "cluster": groups.CLUSTER}
    chosen = {
        name
        for word in options.groups or ["default"]
        for name in sets.get(word, [word])
    }
    options.groups = chosen | {"noise"} if chosen & groups.PROBED else chosen
    options.servers = list(dict.fromkeys(options.servers.split(",")))
    for kind, given, known in (
        ("group", chosen, groups.ALL),
        ("server", options.servers, TITLES),
    ):
        if unknown := sorted(set(given) - set(known)):
            parser.error(
                f"unknown {kind} {unknown[0]!r}; choose from {', '.join(known)}"
            )
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if not 0 < options.scale <= MAX_SCALE:
        parser.error(f"--scale must be above 0 and at most {MAX_SCALE}")
    return options


def _build() -> Path:
    subprocess.run(
        ["cargo", "build", "--release"], cwd=ROOT, stdout=sys.stderr, check=True
    )
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/amberkv"


def _binaries(options: argparse.Namespace, tools: Path) -> dict[str, Path]:
    binaries = {
        name: tools / PEER_PROGRAMS[name] for name in options.servers if name != SUBJECT
    }
    for program in [*binaries.values(), *(tools / tool for tool in TOOLS)]:
        if not program.is_file():
            raise ValueError(
                f"{program} is missing: run scripts/peers, or set AMBERKV_PEERS"
            )
    if SUBJECT in options.servers:
        binaries[SUBJECT] = (options.binary or _build()).absolute()
        if not binaries[SUBJECT].is_file():
            raise ValueError(f"{binaries[SUBJECT]} is missing")
    return binaries


def _measure(options: argparse.Namespace, measured: Results, saved: Results) -> None:
    tools = (
        Path(os.environ.get("AMBERKV_PEERS", ROOT / "target/peers")).absolute() / "bin"
    )
    binaries = _binaries(options, tools)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    options.work.mkdir(parents=True, exist_ok=True)
    store = Store(options.work.resolve(), tools / "redis-7.0", options.scale)

    steps = [step for step in groups.STEPS if step.group in options.groups]
    for step in steps:
        measured[step.group] = Group(
            time.strftime("%Y-%m-%d"), results.hardware(), options.scale
        )
        if step.setup.dataset:
            store.get(step.setup.dataset)
    for number in range(options.rounds):
        log.info("round %d of %d", number + 1, options.rounds)
        trials = [
            Trial(name, binaries[name], tools, store, number)
            for name in options.servers
        ]
        rounds.run(steps, trials, measured)
        if options.json:
            results.write(options.json, saved | measured)


def _run(options: argparse.Namespace) -> int:
    saved = results.read(options.json) if options.json and options.json.exists() else {}
    shown = results.read(options.report) if options.report else {}
    if not options.report:
        try:
            _measure(options, shown, saved)
        except KeyboardInterrupt:
            print(
                report.markdown({name: g for name, g in shown.items() if g.samples}),
                end="",
            )
            return 128 + signal.SIGINT
    print(report.markdown(shown), end="")
    if options.publish:
        publish(saved | shown, ROOT / "docs/benchmarks.md")
    return int(any(group.failures for group in shown.values()))


def main() -> int:
    options = _options()
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%H:%M:%S"
    )
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        return _run(options)
    except (
        MeasurementError,
        OSError,
        ValueError,
        subprocess.CalledProcessError,
    ) as error:
        print(f"scripts/bench: {error}", file=sys.stderr)
        return 2
