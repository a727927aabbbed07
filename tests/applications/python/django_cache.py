"""django-redis, as Django's cache and session store."""

import os

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache
from django_redis import get_redis_connection

backend = {
    "BACKEND": "django_redis.cache.RedisCache",
    "LOCATION": os.environ["REDIS_URL"],
}
settings.configure(SECRET_KEY="test", CACHES={"default": backend})

cache.set("page", {"title": "Café", "tags": [1, 2]}, timeout=600)
assert cache.get("page") == {"title": "Café", "tags": [1, 2]}
assert not cache.add("page", "another")
assert 500 < cache.ttl("page") <= 600
assert cache.persist("page")
assert cache.ttl("page") is None

cache.set_many({"user:1": 1, "user:2": 2})
assert cache.incr("user:1", 10) == 11
assert cache.get_many(["user:1", "user:2", "user:3"]) == {"user:1": 11, "user:2": 2}
assert cache.delete_pattern("user:*") == 2
assert cache.keys("*") == ["page"]

with cache.lock("report", timeout=60):
    assert not cache.lock("report").acquire(blocking=False)

session = SessionStore()
session["cart"] = [3, 5]
session.create()
assert SessionStore(session.session_key)["cart"] == [3, 5]

cache.clear()
assert cache.get("page") is None
get_redis_connection().set("app:passed", "yes")
