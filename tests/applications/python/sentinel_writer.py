"""Adds numbers to a set through Sentinel, and prints each that is acknowledged."""

import itertools
import sys
import threading
import time

from redis import RedisError, Sentinel
from redis.backoff import NoBackoff
from redis.retry import Retry

WRITERS = 4
OPTIONS = {"socket_timeout": 1, "retry": Retry(NoBackoff(), 0)}
sentinels = [("127.0.0.1", int(port)) for port in sys.argv[1:]]
primary = Sentinel(sentinels, **OPTIONS).master_for("main", **OPTIONS)
numbers = itertools.count()
printing = threading.Lock()


def write():
    for number in numbers:
        try:
            primary.sadd("written", number)
        except RedisError:
            # As after any error, the next write asks the Sentinels again.
            primary.connection_pool.disconnect(inuse_connections=False)
        else:
            with printing:
                print(number, flush=True)
        time.sleep(0.01)


for _ in range(WRITERS):
    threading.Thread(target=write).start()
