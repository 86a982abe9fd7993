/** @module-tag slow */

import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { errorsOf, Scope } from 'tenure';
import { expect, test, vi } from 'vitest';
import { captureConsole } from '../support/steer.js';

const { steps } = fc.letrec((tie) => ({
  steps: fc.array(tie('step'), { maxLength: 4, depthIdentifier: 'tree' }),
  step: fc.oneof(
    { maxDepth: 4, depthIdentifier: 'tree' },
    {
      weight: 2,
      arbitrary: fc.record({
        op: fc.constantFrom('defer', 'defer', 'use', 'pause', 'pause', 'cancel', 'throw'),
        fails: fc.boolean(),
      }),
    },
    {
      weight: 3,
      arbitrary: fc.record({
        op: fc.constantFrom('acquire', 'child', 'spawn', 'forget', 'lazy'),
        isAwaited: fc.boolean(),
        endsEarly: fc.boolean(),
        isQuick: fc.boolean(),
        body: tie('steps'),
      }),
    },
  ),
}));

const turn = () => new Promise((resolve) => setImmediate(resolve));

/** Runs a random tree beside a model of who depends on what. */
class World {
  blocked = [];
  cleanups = [];
  thrown = new Set();
  delivered = new Set();
  violations = [];
  callers = [];
  signal = new AbortController().signal;

  pause = () => new Promise((resolve) => this.blocked.push(resolve));
  deliver = (error) => errorsOf(error).forEach((each) => this.delivered.add(each));

  fail() {
    const error = new Error(`injected ${this.thrown.size}`);
    this.thrown.add(error);
    throw error;
  }

  /** `order` holds its cleanups and open resources, oldest first; `live` holds all the rest. */
  node(parent, isRunning) {
    const node = { order: [], live: new Set(), isRunning };
    parent?.live.add(node);
    return node;
  }

  isOver(item) {
    if (!item.order) return item.isDone;
    return !item.isRunning && [...item.order, ...item.live].every((inner) => this.isOver(inner));
  }

  /** A cleanup may begin only when all that is newer, and all live work, is over. */
  checkTurn(node, item) {
    const dependents = [...node.order.slice(node.order.indexOf(item) + 1), ...node.live];
    if (node.isRunning || !dependents.every((each) => this.isOver(each)))
      this.violations.push('too early');
    const work = [...(node.closedBy?.live ?? [])].filter(({ isChild }) => !isChild);
    if (!work.every((each) => this.isOver(each))) this.violations.push("before its parent's work");
    // A lazy that was reset is released out of turn, on request.
    if (node.owner && !node.wasReset) this.checkTurn(node.owner, node);
  }

  register(scope, node, { op, fails }) {
    const item = { runs: 0, isDone: false };
    const isInTime = !scope.disposed;
    const cleanup = async () => {
      item.runs++;
      if (isInTime) this.checkTurn(node, item);
      await this.pause();
      item.isDone = true;
      if (fails) this.fail();
    };
    this.cleanups.push(item);
    if (isInTime) node.order.push(item);
    if (op === 'use') scope.use({ [Symbol.asyncDispose]: cleanup });
    else scope.defer(cleanup);
  }

  work(parent, { op, body, isQuick }) {
    const isResource = op === 'acquire' || op === 'lazy';
    const work = async (scope) => {
      const node = (work.node = this.node(parent, true));
      try {
        await this.run(scope, node, body);
        if (!isResource) return;
        // A quick one races with its neighbours, so the model cannot know its place in the order.
        if (isQuick) return void parent.live.delete(node);
        await this.pause();
        if (!scope.signal.aborted) this.open(parent, node);
      } finally {
        node.isRunning = false;
      }
    };
    return work;
  }

  open(parent, node) {
    parent.live.delete(node);
    parent.order.push(node);
    node.owner = parent;
  }

  async run(scope, node, body) {
    for (const step of body) {
      const { op, isAwaited, endsEarly } = step;
      const follow = (promise) => {
        this.callers.push(promise.then(undefined, this.deliver));
        return isAwaited ? promise : undefined;
      };
      if (op === 'defer' || op === 'use') this.register(scope, node, step);
      else if (op === 'pause') await this.pause();
      else if (op === 'cancel') scope.cancel();
      else if (op === 'throw') this.fail();
      else if (op === 'forget') scope.forget(this.work(node, step), { timeout: 1e6, grace: 0 });
      else if (op === 'acquire') {
        await follow(scope.acquire(this.work(node, step), { signal: this.signal, timeout: 1e6 }));
      } else if (op === 'spawn') {
        const task = scope.spawn(this.work(node, step));
        if (endsEarly) void this.pause().then(() => task.cancel());
        if (isAwaited) await task;
      } else if (op === 'child') {
        const child = scope.child({ signal: this.signal });
        const inner = Object.assign(this.node(node, false), { isChild: true, closedBy: node });
        await this.run(child, inner, step.body);
        if (endsEarly) inner.closedBy = undefined;
        if (endsEarly) await follow(child.disposeAsync());
      } else {
        const work = this.work(node, step);
        const lazy = scope.lazy(work);
        await follow(lazy.get({ signal: this.signal }));
        if (!endsEarly) continue;
        await this.pause();
        if (work.node) work.node.wasReset = true;
        await follow(lazy.reset());
      }
    }
  }
}

test('random trees release everything once and in order, and lose no error', async () => {
  const printed = captureConsole();
  const unhandled = vi.fn();
  process.on('unhandledRejection', unhandled);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });

  const property = fc.asyncProperty(steps, fc.infiniteStream(fc.nat()), async (body, choices) => {
    const world = new World();
    let isClosed = false;
    void Scope.run(world.work(undefined, { body }), {
      onError: world.deliver,
      signal: world.signal,
    })
      .catch(world.deliver)
      .then(() => (isClosed = true));
    await turn();
    while (world.blocked.length > 0) {
      world.blocked.splice(choices.next().value % world.blocked.length, 1)[0]();
      await turn();
    }
    expect(isClosed).toBe(true);
    await Promise.all(world.callers);

    expect(world.violations).toEqual([]);
    expect(world.cleanups.filter(({ runs }) => runs !== 1)).toEqual([]);
    expect([...world.thrown].filter((error) => !world.delivered.has(error))).toEqual([]);
    expect([vi.getTimerCount(), getEventListeners(world.signal, 'abort')]).toEqual([0, []]);
    expect([unhandled.mock.calls, printed()]).toEqual([[], []]);
  });
  await fc
    .assert(property, { seed: 3, numRuns: 5000 })
    .finally(() => process.off('unhandledRejection', unhandled));
});
