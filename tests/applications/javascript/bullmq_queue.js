// BullMQ, with plain, prioritized and delayed jobs.

const assert = require("node:assert/strict");
const { Queue, Worker } = require("bullmq");
const Redis = require("ioredis");

assert(process.env.REDIS_URL);
const connection = new Redis(process.env.REDIS_URL, { maxRetriesPerRequest: null });

async function enqueue(count) {
  const queue = new Queue("jobs", { connection });
  const kinds = [{}, { priority: 3 }, { delay: 500 }];
  for (let number = 0; number < count; number++) {
    await queue.add("record", { number }, kinds[number % kinds.length]);
  }
  await queue.close();
  await connection.quit();
}

function work() {
  const record = (job) => connection.rpush("done", job.data.number);
  const worker = new Worker("jobs", record, { connection, concurrency: 4 });
  worker.on("error", (error) => {
    console.error(error);
    process.exitCode = 1;
  });
  process.once("SIGTERM", async () => {
    await worker.close();
    await connection.quit();
  });
}

const [mode, count] = process.argv.slice(2);
({ enqueue, work })[mode](Number(count));
