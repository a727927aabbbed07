// Sets keys through ioredis's Cluster.

const assert = require("node:assert/strict");
const { Cluster } = require("ioredis");
const { keepWriting } = require("./keep_writing");

assert(process.env.REDIS_URL);
const cluster = new Cluster([process.env.REDIS_URL]);
cluster.on("error", (error) => console.log(`failed connection: ${error}`));
keepWriting(process.argv.slice(2), (key) => cluster.set(key, key));
