import { Scope } from 'tenure';
import { expect, test } from 'vitest';

const STEPS = {
  null: (stack) => stack.use(null),
  undefined: (stack) => stack.use(undefined),
  defer: (stack) => stack.defer(() => {}),
  sync: (stack) => stack.use({ [Symbol.dispose]() {} }),
  async: (stack) => stack.use({ async [Symbol.asyncDispose]() {} }),
  move: (stack) => stack.move(),
};

async function microtasksToClose(Stack, steps) {
  let stack = new Stack();
  for (const step of steps) {
    const result = STEPS[step](stack);
    if (step === 'move') stack = result;
  }
  const state = { isClosed: false, count: 0 };
  void stack.disposeAsync().then(() => (state.isClosed = true));
  for (; !state.isClosed; state.count++) await undefined;
  return state.count;
}

test.runIf(globalThis.AsyncDisposableStack)(
  'a close settles in the same microtask as on the native stack',
  async () => {
    const names = Object.keys(STEPS);
    const programs = [
      [],
      ...names.flatMap((a) => [
        [a],
        ...names.flatMap((b) => [[a, b], ...names.map((c) => [a, b, c])]),
      ]),
    ];
    for (const steps of programs) {
      expect([steps, await microtasksToClose(Scope, steps)]).toEqual([
        steps,
        await microtasksToClose(AsyncDisposableStack, steps),
      ]);
    }
  },
);
