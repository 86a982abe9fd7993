import { readFile, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import pino from 'pino';
import { errorsOf, Scope } from 'tenure';
import { expect, test } from 'vitest';
import { tempFolder } from '../../test/support/process.js';
import { failureOf, never } from '../../test/support/steer.js';

/** A failure of the work, then a cleanup that hangs, then one that fails. */
function chain() {
  const folder = tempFolder({ 'left.txt': '' });
  async function job(scope) {
    await scope.acquire((own) => own.defer(() => rmdir(folder)));
    scope.child({ closeTimeout: 10 }).defer(never);
    await readFile(join(folder, 'missing.txt'));
  }
  return failureOf(Scope.run(job));
}

test.for([
  ['logger.error({ err })', (logger, err) => logger.error({ err })],
  ['logger.error(err)', (logger, err) => logger.error(err)],
])('%s puts the stack and code of each error of a chain in the line', async ([, log]) => {
  const error = await chain();
  const lines = [];
  log(pino({}, { write: (line) => lines.push(JSON.parse(line)) }), error);

  const stacks = errorsOf(error).map(({ stack }) => stack);
  expect(lines).toHaveLength(1);
  expect(lines[0].err.aggregateErrors).toMatchObject([
    { code: 'ENOENT', stack: stacks[0] },
    { code: 'TENURE_TIMEOUT', stack: stacks[1] },
    { code: 'ENOTEMPTY', stack: stacks[2] },
  ]);
  expect(stacks[0]).toContain('pino.test.js');
});
