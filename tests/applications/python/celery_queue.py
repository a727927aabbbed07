"""Celery, with the server as its broker and its result store."""

import os
import sys

from celery import Celery
from redis import Redis

URL = os.environ["REDIS_URL"]
app = Celery("jobs", broker=URL, backend=URL)


@app.task(name="record")
def record(number):
    return Redis.from_url(URL).rpush("done", number)


match sys.argv[1:]:
    case ["enqueue", count]:
        for number in range(int(count)):
            delay = 0.5 if number % 10 == 0 else None
            record.apply_async([number], priority=number % 10, countdown=delay)
    case ["work"]:
        app.worker_main(["worker", "--concurrency=2"])
