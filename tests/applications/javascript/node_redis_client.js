// node-redis over TLS, as a user who is confined to the keys and channels `app:*`.
// The arguments are the CA's certificate, and the client's certificate and key.

const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { createClient } = require("redis");

async function main() {
  assert(process.env.REDIS_URL);
  const [ca, cert, key] = process.argv.slice(2).map((path) => readFileSync(path));
  const socket = { tls: true, servername: "localhost", ca, cert, key, reconnectStrategy: false };
  const client = await createClient({ url: process.env.REDIS_URL, socket }).connect();

  assert.equal(await client.aclWhoAmI(), "app");
  await assert.rejects(client.get("private"), /NOPERM/);
  await assert.rejects(client.publish("private", "hello"), /NOPERM/);
  await assert.rejects(client.flushAll(), /NOPERM/);

  const large = "x".repeat(1 << 20);
  await client.set("app:large", large);
  assert.equal(await client.get("app:large"), large);

  const member = { value: "a", score: 1.5 };
  const transaction = client.multi().zAdd("app:scores", member);
  assert.deepEqual(await transaction.zRangeWithScores("app:scores", 0, -1).exec(), [1, [member]]);

  await client.xGroupCreate("app:events", "all", "$", { MKSTREAM: true });
  const id = await client.xAdd("app:events", "*", { kind: "click" });
  const [{ messages }] = await client.xReadGroup("all", "me", { key: "app:events", id: ">" });
  assert.deepEqual([messages[0].id, messages[0].message.kind], [id, "click"]);
  assert.equal(await client.xAck("app:events", "all", id), 1);

  const listener = await client.duplicate().connect();
  let deliver;
  const message = new Promise((resolve) => (deliver = resolve));
  await listener.subscribe("app:news", deliver);
  assert.equal(await client.publish("app:news", "hello"), 1);
  assert.equal(await message, "hello");

  await client.set("app:passed", "yes");
  await Promise.all([client.close(), listener.close()]);
}

main();
