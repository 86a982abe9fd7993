import { once } from 'node:events';
import { runMain } from 'tenure/node';
import { inputFile, outputFile } from './files.ts';
import { readLines } from './lines.ts';
import { progressLine } from './progress.ts';
import { addAvatar, parseUsers } from './users.ts';

const [from, to, ...extra] = process.argv.slice(2);
if (!from || !to || extra.length > 0) {
  console.error('Usage: node main.ts <input.ndjson> <output.ndjson>');
  process.exit(2);
}

await runMain(async (scope) => {
  let rows = 0;
  // The oldest, so it runs last: once the output is in place and the progress line has gone.
  scope.onExit(({ ok }) => ok && console.log(`Rows written to ${to}: ${rows}`));

  const input = await scope.acquire(inputFile(from));
  const output = await scope.acquire(outputFile(to));
  await scope.acquire(progressLine(() => `${rows} rows, ${Math.floor(input.bytesRead / 1e6)} MB`));

  // Rows are checked as they are read, so the bad row that is reported is always the first.
  const users = parseUsers(readLines(input));
  const results = scope.mapStream(users, (_, user) => addAvatar(user), { concurrency: 16 });
  for await (const row of results) {
    if (!output.write(`${row}\n`)) await once(output, 'drain', scope);
    rows++;
  }
});
