"""redis-py, in the version of the protocol that the argument names."""

import os
import sys

from redis import Redis, ResponseError, WatchError

PROTOCOL = int(sys.argv[1])
client = Redis.from_url(
    os.environ["REDIS_URL"], protocol=PROTOCOL, decode_responses=True
)


def types():
    assert int(client.client_info()["resp"]) == PROTOCOL
    client.hset("hash", mapping={"a": 1, "b": "é"})
    assert client.hgetall("hash") == {"a": "1", "b": "é"}
    assert client.hexpire("hash", 600, "a", "missing") == [1, -2]
    client.zadd("scores", {"low": 1.5, "high": float("inf")})
    scores = client.zrange("scores", 0, -1, withscores=True)
    assert dict(scores) == {"low": 1.5, "high": float("inf")}
    client.sadd("set", "x", "y")
    assert set(client.smembers("set")) == {"x", "y"}
    assert sorted(client.scan_iter()) == ["hash", "scores", "set"]


def locks():
    with client.lock("lock", timeout=60) as lock:
        assert not client.lock("lock").acquire(blocking=False)
        lock.extend(600)
        assert client.ttl("lock") > 600
    assert not client.exists("lock")


def pipelines():
    pipeline = client.pipeline(transaction=False)
    for _ in range(1000):
        pipeline.incr("count")
    assert pipeline.execute() == list(range(1, 1001))

    transaction = client.pipeline().lpush("count", "x").incr("count")
    refusal, count = transaction.execute(raise_on_error=False)
    assert isinstance(refusal, ResponseError)
    assert count == 1001

    transaction.watch("count")
    client.incr("count")
    transaction.multi()
    try:
        transaction.set("count", 0).execute()
    except WatchError:
        assert client.get("count") == "1002"
    else:
        raise AssertionError("the transaction ran though its key had changed")


def messages():
    with client.pubsub() as listener:
        listener.subscribe("news")
        listener.psubscribe("n*")
        kinds = [listener.get_message(timeout=30)["type"] for _ in range(2)]
        assert kinds == ["subscribe", "psubscribe"]
        assert client.publish("news", "hello") == 2
        for kind in ["message", "pmessage"]:
            message = listener.get_message(timeout=30)
            assert (message["type"], message["data"]) == (kind, "hello")


types()
locks()
pipelines()
messages()
client.set("app:passed", "yes")
