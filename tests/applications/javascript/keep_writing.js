// The loop of the programs that run through a cluster's reshard and failover.

const { setTimeout } = require("node:timers/promises");

// Calls `write` with new names for ever, under each prefix in turn, and prints each outcome.
// A name is tried until it is written, so that progress means progress under every prefix.
async function keepWriting(prefixes, write) {
  for (let number = 0; ; ) {
    const name = `${prefixes[number % prefixes.length]}-${number}`;
    try {
      await write(name);
      console.log(`acknowledged ${name}`);
      number++;
    } catch (error) {
      console.log(`failed ${name}: ${error}`);
    }
    await setTimeout(5);
  }
}

module.exports = { keepWriting };
