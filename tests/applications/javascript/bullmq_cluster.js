// A BullMQ queue and its worker, on ioredis's Cluster. The argument is their prefix, a hash tag.

const assert = require("node:assert/strict");
const { Queue, Worker } = require("bullmq");
const { Cluster } = require("ioredis");
const { keepWriting } = require("./keep_writing");

assert(process.env.REDIS_URL);
const prefix = process.argv[2];
// The scripts name keys that do not exist, so they get TRYAGAIN for as long as their slot moves.
// By default ioredis gives up on that after 1.6 seconds.
const connection = new Cluster([process.env.REDIS_URL], { maxRedirections: 300 });

const queue = new Queue("jobs", { connection, prefix });
// A job is stalled if the primary dies as it hands it out. By default that takes a minute to mend.
const stalls = { lockDuration: 5000, stalledInterval: 1000, maxStalledCount: 100 };
const worker = new Worker("jobs", async (job) => job.data, {
  connection,
  prefix,
  concurrency: 4,
  ...stalls,
});
queue.on("error", (error) => console.log(`failed queue: ${error}`));
worker.on("error", (error) => console.log(`failed worker: ${error}`));
keepWriting(["job"], (jobId) => queue.add("echo", { jobId }, { jobId }));
