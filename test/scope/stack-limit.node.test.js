import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';

test.for([
  ['has no frames', '', false],
  ['is still made if Error is frozen', 'Object.freeze(Error);', true],
])('the reason of a close %s, and leaves the stack limit alone', async ([, prepare, hasFrames]) => {
  const source = `const { Scope } = await import('tenure');
    Error.stackTraceLimit = 7;
    ${prepare}
    const { reason } = await Scope.run((scope) => scope.signal);
    console.log(reason.code, reason.stack.includes(' at '), Error.stackTraceLimit);`;
  expect(await runScript(source)).toMatchObject({
    code: 0,
    stdout: `TENURE_CANCELLED ${hasFrames} 7\n`,
  });
});
