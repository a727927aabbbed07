"""Every measurement, in the order of the table."""

from . import (
    churn,
    cluster,
    commands,
    growth,
    large_writes,
    moving,
    quorum,
    stalls,
    storage,
    throughput,
)

DEFAULT_STEPS = [
    *throughput.STEPS,
    *quorum.STEPS,
    *storage.STEPS,
    *moving.STEPS,
    *large_writes.STEPS,
    *commands.STEPS,
    stalls.NOISE,
]
STEPS = [*DEFAULT_STEPS, *growth.STEPS, *stalls.STEPS, *churn.STEPS, *cluster.STEPS]

DEFAULT = list(dict.fromkeys(step.group for step in DEFAULT_STEPS))
ALL = list(dict.fromkeys(step.group for step in STEPS))
CLUSTER = [step.group for step in cluster.STEPS]
# The groups whose figures are read beside the machine's own noise.
PROBED = {"durable", "save", "keys", "migrate", "writes", "cluster-wait"}
