"""RQ, with some jobs that wait for the one before."""

import os
import sys

from redis import Redis
from rq import Queue, Worker

connection = Redis.from_url(os.environ["REDIS_URL"])


def record(number):
    return connection.rpush("done", number)


class PromptWorker(Worker):
    def unsubscribe(self):
        # RQ tells its listener to stop only after it has unsubscribed. A listener that
        # reads the reply first, from any server, holds up the exit for a minute.
        self.pubsub_thread.stop(timeout=0)
        super().unsubscribe()


# The worker imports this file by its name, to find the job.
if __name__ == "__main__":
    queue = Queue(connection=connection)
    match sys.argv[1:]:
        case ["enqueue", count]:
            job = None
            for number in range(int(count)):
                before = job if number % 4 else None
                job = queue.enqueue("rq_queue.record", number, depends_on=before)
        case ["work"]:
            PromptWorker([queue], connection=connection).work()
