"""Sets keys through redis-py's RedisCluster, and prints each that is acknowledged."""

import itertools
import os
import sys
import time

from redis import RedisCluster, RedisError
from redis.exceptions import RedisClusterException

cluster = RedisCluster.from_url(os.environ["REDIS_URL"])

for number, prefix in enumerate(itertools.cycle(sys.argv[1:])):
    key = f"{prefix}:{number}"
    # A key is tried until it is set, so that progress means progress in every slot.
    while True:
        time.sleep(0.005)
        try:
            cluster.set(key, key)
        except (RedisError, RedisClusterException) as error:
            print(f"failed {key}: {error!r}", flush=True)
        else:
            print(f"acknowledged {key}", flush=True)
            break
