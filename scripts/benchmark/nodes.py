"""Servers in cluster mode: one that owns every slot, or three primaries with a replica each.

A cluster is handed over only once its nodes agree and its replicas have caught up.
"""

import binascii
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import combinations

from .datasets import HASH_KEY, Dataset
from .failure import expect, wait_until
from .plan import Setup, Trial
from .resp import HOST
from .server import Server

SLOT_COUNT = 16384
ALL_SLOTS = range(SLOT_COUNT)
POLL_SECONDS = 0.05


def slot_of(key: bytes) -> int:
    """For a key without a hash tag."""
    return binascii.crc_hqx(key, 0) % SLOT_COUNT


# A reshard takes a primary's lowest slots, so the first primary begins at the big hash.
FIRST_SLOTS = ALL_SLOTS[slot_of(HASH_KEY.encode()) :][: SLOT_COUNT // 3]
OTHER_SLOTS = (ALL_SLOTS[FIRST_SLOTS.stop :], ALL_SLOTS[: FIRST_SLOTS.start])


def _directives(others: Mapping[str, str]) -> dict[str, str]:
    return {"cluster-enabled": "yes", "repl-diskless-sync-delay": "0", **others}


def primary(
    slots: range, directives: Mapping[str, str], dataset: Dataset | None = None
) -> Setup:
    """A node that owns its slots before it loads their keys, as after a restart."""
    name = hashlib.sha1(repr(slots).encode()).hexdigest()
    epoch = 1 + slots.start
    nodes = (
        f"{name} :0@0 myself,master - 0 0 {epoch} connected {slots[0]}-{slots[-1]}\n"
        f"vars currentEpoch {epoch} lastVoteEpoch 0\n"
    )
    return Setup(dataset, _directives(directives), files={"nodes.conf": nodes})


def name_of(node: Server) -> str:
    return node.client.text("CLUSTER", "MYID")


def _state(node: Server) -> dict[str, str]:
    lines = node.client.text("CLUSTER", "INFO").splitlines()
    return dict(line.partition(":")[::2] for line in lines)


def wait_until_up(node: Server) -> None:
    wait_until(
        "cluster_state:ok", lambda: _state(node)["cluster_state"] == "ok", POLL_SECONDS
    )


def _roles(node: Server) -> dict[str, str]:
    """The primary of each node that this one knows and reaches; "-" for a primary."""
    lines = map(str.split, node.client.text("CLUSTER", "NODES").splitlines())
    return {
        name: followed
        for name, _, flags, followed, _, _, _, link, *_ in lines
        if link == "connected"
        and not {"handshake", "fail?", "fail"} & set(flags.split(","))
    }


def owns(owner: Server, slots: range, asked: Server) -> bool:
    """Whether `asked` sends clients to `owner` for all of `slots`."""
    owned = 0
    for entry in asked.client.array("CLUSTER", "SLOTS"):
        match entry:
            case [int(first), int(last), [_, owner.port, *_], *_]:
                owned += len(range(max(first, slots.start), min(last + 1, slots.stop)))
    return owned == len(slots)


def _is_rewriting(node: Server) -> bool:
    info = node.client.info("persistence")
    return "1" in (info["aof_rewrite_in_progress"], info.get("aof_rewrite_scheduled"))


@dataclass(frozen=True)
class Shard:
    primary: Server
    replica: Server

    def has_caught_up(self) -> bool:
        link = self.replica.client.info("replication").get("master_link_status")
        return (
            link == "up"
            and self.primary.client.number("WAIT", 1, 100) == 1
            and self.replica.keys() == self.primary.keys()
        )


@dataclass(frozen=True)
class Cluster:
    shards: Sequence[Shard]

    @property
    def nodes(self) -> list[Server]:
        return [
            node for shard in self.shards for node in (shard.primary, shard.replica)
        ]

    def settle(self) -> None:
        """Waits for the nodes to agree and to fall idle. Fails after a failover."""
        roles = {name_of(shard.primary): "-" for shard in self.shards} | {
            name_of(shard.replica): name_of(shard.primary) for shard in self.shards
        }

        def is_settled() -> bool:
            for shard in self.shards:
                role = shard.replica.client.field("replication", "role")
                expect("the role of a replica", role, "slave")
            return (
                all(_roles(node) == roles for node in self.nodes)
                and all(shard.has_caught_up() for shard in self.shards)
                # A replica rewrites its AOF after a full sync.
                and not any(map(_is_rewriting, self.nodes))
            )

        wait_until("the cluster to settle", is_settled, POLL_SECONDS)
        for node in self.nodes:
            wait_until_up(node)


def _meet(nodes: Sequence[Server]) -> None:
    # Gossip would do, but takes seconds longer.
    for node, other in combinations(nodes, 2):
        bus_port = other.client.array("CONFIG", "GET", "cluster-port")[1]
        assert isinstance(bus_port, bytes)
        node.client.call("CLUSTER", "MEET", HOST, other.port, bus_port)
    wait_until(
        "the nodes to meet",
        lambda: all(len(_roles(node)) == len(nodes) for node in nodes),
        POLL_SECONDS,
    )


@contextmanager
def around(
    trial: Trial, first: Server, directives: Mapping[str, str]
) -> Iterator[Cluster]:
    """Adds five nodes of its kind to `first`, a primary of `FIRST_SLOTS`."""
    with ExitStack() as stack:

        def start(setup: Setup) -> Server:
            return stack.enter_context(trial.start(setup))

        others = [start(primary(slots, directives)) for slots in OTHER_SLOTS]
        empty = Setup(directives=_directives(directives))
        cluster = Cluster([Shard(node, start(empty)) for node in (first, *others)])
        _meet(cluster.nodes)
        for shard in cluster.shards:
            shard.replica.client.call("CLUSTER", "REPLICATE", name_of(shard.primary))
        cluster.settle()
        yield cluster
