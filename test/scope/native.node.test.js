/** @module-tag slow */

import fc from 'fast-check';
import { errorsOf, Scope } from 'tenure';
import { expect, test } from 'vitest';

const behaviour = fc.constantFrom(
  'returns',
  'waits',
  'throws',
  'rejects',
  'throws undefined',
  'registers',
);
const step = fc.record({
  on: fc.nat(3),
  behaviour,
  op: fc.constantFrom(
    ...['async', 'sync', 'both', 'adopt', 'defer', 'defer', 'nest', 'move', 'close'],
    ...['null', 'undefined', 'number', 'plain', 'uncallable', 'bad defer', 'bad adopt'],
  ),
});

/** Runs a program, and gives all that it could observe. */
async function trace(Stack, program) {
  const log = [];
  const stacks = [new Stack()];
  const attempt = (action) => {
    try {
      log.push(['gave', action()]);
    } catch (error) {
      log.push(['threw', error.constructor.name]);
    }
  };
  const close = (stack) =>
    stack.disposeAsync().then(
      (result) => log.push(['closed', result]),
      (error) => log.push(['failed', shapeOf(error)]),
    );

  for (const [id, { on, op, behaviour: how }] of program.entries()) {
    const stack = stacks[on % stacks.length];
    // A stated difference: a closed scope runs the cleanup that it refuses.
    const isRefused = stack.disposed;
    const cleanup = (style) =>
      function (...args) {
        if (isRefused) return undefined;
        log.push([id, style, this?.id, args, stack.disposed]);
        queueMicrotask(() => log.push([id, 'microtask']));
        if (how === 'throws') throw new Error(String(id));
        if (how === 'throws undefined' && id === program.findIndex((s) => s.behaviour === how))
          throw undefined;
        if (how === 'rejects' && style !== 'sync') return Promise.reject(new Error(String(id)));
        if (how === 'registers') attempt(() => stack.defer(() => {}));
        if (how !== 'waits' || style === 'sync') return id;
        return new Promise(setImmediate).then(() => log.push([id, 'waited']));
      };
    const use = (value) => attempt(() => stack.use(value) === value);
    const actions = {
      async: () => use({ id, [Symbol.asyncDispose]: cleanup('async') }),
      sync: () => use({ id, [Symbol.asyncDispose]: null, [Symbol.dispose]: cleanup('sync') }),
      both: () =>
        use({ id, [Symbol.asyncDispose]: cleanup('async'), [Symbol.dispose]: cleanup('sync') }),
      adopt: () => attempt(() => stack.adopt(id, cleanup('adopt'))),
      defer: () => attempt(() => stack.defer(cleanup('defer'))),
      nest: () => attempt(() => isRefused || stacks.push(stack.use(new Stack()))),
      move: () => attempt(() => stacks.push(stack.move())),
      close: () => close(stack),
      null: () => use(null),
      undefined: () => use(undefined),
      number: () => use(7),
      plain: () => use({}),
      uncallable: () => use({ [Symbol.asyncDispose]: 1, [Symbol.dispose]: () => {} }),
      'bad defer': () => attempt(() => stack.defer(1)),
      'bad adopt': () => attempt(() => stack.adopt(1)),
    };
    await actions[op]();
    log.push(stacks.map(({ disposed }) => disposed));
  }
  for (const stack of stacks) await close(stack);
  return log;
}

/** The exact nesting of a chain, without the message, which is a stated difference. */
function shapeOf(error) {
  if (!(error instanceof SuppressedError)) return error?.message;
  return {
    error: shapeOf(error.error),
    suppressed: shapeOf(error.suppressed),
    all: errorsOf(error).length,
  };
}

test.runIf(globalThis.AsyncDisposableStack)(
  'random programs behave as on AsyncDisposableStack',
  async () => {
    const property = fc.asyncProperty(
      fc.array(step, { maxLength: 30, size: 'max' }),
      async (program) => {
        expect(await trace(Scope, program)).toEqual(await trace(AsyncDisposableStack, program));
      },
    );
    await fc.assert(property, { seed: 2, numRuns: 2000 });
  },
);
