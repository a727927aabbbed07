// Sets keys through node-redis's createCluster.

const assert = require("node:assert/strict");
const { createCluster } = require("redis");
const { keepWriting } = require("./keep_writing");

async function main() {
  assert(process.env.REDIS_URL);
  const cluster = createCluster({ rootNodes: [{ url: process.env.REDIS_URL }] });
  cluster.on("error", (error) => console.log(`failed connection: ${error}`));
  await cluster.connect();
  await keepWriting(process.argv.slice(2), (key) => cluster.set(key, key));
}

main();
