// What the portable entry takes from its platform, beside `AbortController` and `console`. Any of
// it may be missing, a test's fake, or a stub that throws.

type Callback = () => void;

interface Schedulers {
  setTimeout(callback: Callback, ms: number): unknown;
  clearTimeout(timer: unknown): void;
  setImmediate(callback: Callback): unknown;
  nextTick(callback: Callback): void;
}

// Read from an object, since a bundler for the edge objects to the bare names.
const globals = globalThis as {
  readonly process?: Record<'on' | 'off', (event: 'exit', listener: Callback) => unknown> & {
    getBuiltinModule?(id: string): unknown;
  };
  readonly performance?: { now(): number };
  readonly MessageChannel: typeof MessageChannel;
  readonly Deno?: { unrefTimer(id: number): void };
};

/** Gives nothing if the platform refuses. */
export function ifPossible<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

/** One of Node's modules, where there is such a thing. No bundler sees this as an import. */
export function builtin(id: string): unknown {
  return ifPossible(() => globals.process?.getBuiltinModule?.(id));
}

export function hearExit(toggle: 'on' | 'off', listener: Callback): void {
  ifPossible(() => globals.process?.[toggle]('exit', listener));
}

/**
 * Sets how many frames a new error gets, unless a hardened runtime has frozen `Error`. Two calls of
 * `Reflect.set` in its place would add a third to the cost of an error with no stack.
 */
export function limitStacks(frames: number): void {
  ifPossible(() => (Error.stackTraceLimit = frames));
}

/** Milliseconds, on a clock that is never set back if there is one. Fake timers drive it. */
export function now(): number {
  return (globals.performance ?? Date).now();
}

/** Keeps a timer from keeping the process alive. */
export function unref(timer: unknown): void {
  if (typeof timer === 'number') globals.Deno?.unrefTimer(timer);
  else (timer as { unref?(): unknown } | undefined)?.unref?.();
}

/**
 * On Cloudflare's workerd, a timer or an `await` belongs to the request that began it, and is dropped
 * when that ends. No other request can clear such a timer, or be told that it has gone.
 */
export const DROPS_WORK = 'WebSocketPair' in globalThis;

/** Whether workerd is still loading modules. It refuses timers then, and its clock stands at 0. */
export function isBeforeRequests(): boolean {
  return DROPS_WORK && Date.now() === 0;
}

type Scheduler = { readonly name: string; readonly clock?: Record<string, Scheduler | undefined> };

/** The fakes of Jest, vitest and Sinon have a `clock`, which keeps what they have replaced. */
function beneathFakes(owner: unknown, name: string): Scheduler | undefined {
  let scheduler = (owner as Record<string, Scheduler | undefined> | undefined)?.[name];
  while (scheduler?.clock) scheduler = scheduler.clock[`_${name}`];
  return scheduler;
}

const owners = [globalThis, /* @__PURE__ */ builtin('node:timers'), globals.process];

/** Gives the platform's own function, as soon as that is to be had. Any other fake has another name. */
function finder<Name extends keyof Schedulers>(name: Name): () => Schedulers[Name] {
  let own: Scheduler | undefined;
  const find = (): Scheduler | undefined => {
    const found = owners.flatMap((owner) => ifPossible(() => beneathFakes(owner, name)) ?? []);
    own = found.find((scheduler) => scheduler.name === name);
    return own ?? found[0];
  };
  // Now, before a test can fake it.
  find();
  return () => (own ?? find()) as Schedulers[Name];
}

export const realSetTimeout = /* @__PURE__ */ finder('setTimeout');
export const realClearTimeout = /* @__PURE__ */ finder('clearTimeout');
export const realSetImmediate = /* @__PURE__ */ finder('setImmediate');
const realNextTick = /* @__PURE__ */ finder('nextTick');

// Only its absence is remembered. One that is there at load may be a mock, which a test can reset.
const byTick =
  typeof realNextTick() === 'function' && ((callback: Callback): void => realNextTick()(callback));

function byMessage(callback: Callback): void {
  const { port1, port2 } = new globals.MessageChannel();
  port1.addEventListener('message', () => {
    port1.close();
    callback();
  });
  port1.start();
  port2.postMessage(undefined);
}

function byTimer(callback: Callback): void {
  realSetTimeout()(callback, 0);
}

// Best first. On workerd, a tick and a message are mere microtasks.
const WAYS = DROPS_WORK ? [byTimer, byTick] : [byTick, byMessage, byTimer];

/** Called from a microtask, it waits for all the others. A bare `vm` context has no way to. */
export function nextTurn(callback: Callback): void {
  for (const way of WAYS) {
    try {
      if (way) return way(callback);
    } catch {
      // The next may do.
    }
  }
}
