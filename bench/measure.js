const quantile = (samples, share) =>
  samples.toSorted((a, b) => a - b)[Math.round((samples.length - 1) * share)];

export const median = (samples) => quantile(samples, 0.5);

/** Three significant digits, in the unit that suits. */
export function duration(ms) {
  const [value, unit] = ms >= 1 ? [ms, 'ms'] : ms >= 0.001 ? [ms * 1e3, 'µs'] : [ms * 1e6, 'ns'];
  return `${Number(value.toPrecision(3))} ${unit}`;
}

/** Prints each median, its spread, and how it compares with Tenure's. */
export function printTable(title, samples) {
  console.log(`\n${title}`);
  for (const [name, times] of Object.entries(samples)) {
    const spread = `${duration(quantile(times, 0.1))} to ${duration(quantile(times, 0.9))}`;
    const ratio = (median(times) / median(samples.Tenure)).toFixed(2);
    console.log(
      `  ${name.padEnd(34)}${duration(median(times)).padStart(9)}   ${`(${spread})`.padEnd(24)}${ratio}× Tenure's time`,
    );
  }
}

/**
 * Takes samples in rounds. Each round begins with another contestant, so that drift hits all alike.
 */
export async function interleave(contestants, rounds) {
  const names = Object.keys(contestants);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const index of names.keys()) {
      const name = names[(round + index) % names.length];
      samples[name].push(await contestants[name]());
    }
  }
  return samples;
}

export async function time(action) {
  const start = performance.now();
  await action();
  return performance.now() - start;
}

const ROUNDS = 21;
const SAMPLE_MS = 40;

/**
 * Times `loop(count)` for each contestant, per iteration. Each has its own loop for the JIT to see.
 */
export async function compare(title, loops, { itemsEach = 1 } = {}) {
  const contestants = {};
  for (const [name, loop] of Object.entries(loops)) {
    // Finding a count that fills a sample is also the warm-up.
    let count = 1;
    for (let pass = 0; pass < 3; pass++)
      while ((await time(() => loop(count))) < SAMPLE_MS) count *= 2;
    contestants[name] = async () => {
      // Nobody pays for the garbage of the contestant before.
      globalThis.gc({ type: 'minor' });
      await new Promise((resolve) => setImmediate(resolve));
      return (await time(() => loop(count))) / count / itemsEach;
    };
  }
  printTable(title, await interleave(contestants, ROUNDS));
}

export function heapUsed() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}
