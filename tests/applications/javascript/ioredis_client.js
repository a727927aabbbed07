// ioredis: binary values, transactions, scripts, blocking reads, messages and reconnection.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

async function main() {
  assert(process.env.REDIS_URL);
  const client = new Redis(process.env.REDIS_URL);
  const other = client.duplicate();

  const bytes = Buffer.from([0, 255, 13, 10]);
  await client.set("bytes", bytes);
  assert.deepEqual(await client.getBuffer("bytes"), bytes);

  const replies = await client.multi().hset("hash", { a: 1 }).hgetall("hash").exec();
  assert.deepEqual(replies, [
    [null, 1],
    [null, { a: "1" }],
  ]);
  await assert.rejects(client.incr("hash"), /WRONGTYPE/);
  assert.deepEqual((await client.scanStream().toArray()).flat().sort(), ["bytes", "hash"]);

  const lua = "return redis.call('INCRBY', KEYS[1], ARGV[1] * 2)";
  client.defineCommand("addTwice", { numberOfKeys: 1, lua });
  assert.deepEqual([await client.addTwice("n", 2), await client.addTwice("n", 3)], [4, 10]);

  const popped = other.blpop("list", 0);
  await client.rpush("list", "item");
  assert.deepEqual(await popped, ["list", "item"]);

  const id = await client.client("ID");
  const reconnected = once(client, "ready");
  assert.equal(await other.client("KILL", "ID", id), 1);
  await reconnected;

  await other.subscribe("news");
  const message = once(other, "message");
  assert.equal(await client.publish("news", "hello"), 1);
  assert.deepEqual(await message, ["news", "hello"]);

  await client.set("app:passed", "yes");
  await Promise.all([client.quit(), other.quit()]);
}

main();
