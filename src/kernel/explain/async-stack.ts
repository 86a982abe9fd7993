// V8's async stack lists who *awaits* a promise, not who started the work behind it. That is what
// tells a real wait from a timer or a task that was merely set off.

import { defineHidden } from '../../errors/classes.js';
import { limitStacks } from '../../platform.js';
import { nextSerial } from '../tree/serial.js';

const MOST_FRAMES = 200;

// Another copy of the library in the process must not take these marks for its own.
let prefix: string | undefined;

/** Resolving a promise with this leaves it pending. V8 follows a link that never fires. */
// oxlint-disable-next-line unicorn/no-thenable
const NEVER: unknown = { then(): void {} };

type Resolve = (value: never) => void;

interface Frame {
  isAsync?(): boolean;
  getFunctionName(): string | null;
}

/** An async function that awaits some work, and so shows in the stack of all that the work awaits. */
class Trail {
  readonly #link: () => Promise<unknown>;
  readonly #linked: Promise<unknown>;
  #mark: string | undefined;

  constructor(work: Promise<unknown>) {
    this.#link = async function tenure() {
      await work;
      return NEVER;
    };
    this.#linked = this.#link();
  }

  /** Gives the function a name of its own, by which a stack can be seen to pass through it. */
  get mark(): string {
    if (this.#mark === undefined) {
      prefix ??= `tenure ${Math.random().toString(36).slice(2, 8)}.`;
      defineHidden(this.#link, 'name', (this.#mark = prefix + nextSerial()));
    }
    return this.#mark;
  }

  /** Continues the stack to whoever awaits the promise that `resolve` settles. */
  leadTo(resolve: Resolve): void {
    void this.#linked.then(resolve as (value: unknown) => void);
  }
}

const trails = new WeakMap<Promise<unknown>, Trail>();

/** The one trail of a promise: V8 follows a chain only while each link has a single reaction. */
export function trailOf(work: Promise<unknown>): Trail {
  const trail = trails.get(work) ?? new Trail(work);
  trails.set(work, trail);
  return trail;
}

/** Tells `hear`, a microtask later, the names of the functions that await what `resolve` settles. */
export function probe(resolve: Resolve, hear: (names: (string | null)[]) => void): void {
  void Promise.resolve()
    .then(() => {
      hear(captureFrames().flatMap((frame) => (frame.isAsync?.() ? frame.getFunctionName() : [])));
      return NEVER;
    })
    .then(resolve as (value: unknown) => void);
}

function captureFrames(): readonly Frame[] {
  const { stackTraceLimit } = Error;
  const prepare: unknown = Reflect.get(Error, 'prepareStackTrace');
  limitStacks(MOST_FRAMES);
  // Reflect.set, since hardened runtimes freeze Error. The stack is then a string, as on Firefox.
  Reflect.set(Error, 'prepareStackTrace', (_: Error, frames: Frame[]) => frames);
  const stack: unknown = new Error().stack;
  limitStacks(stackTraceLimit);
  Reflect.set(Error, 'prepareStackTrace', prepare);
  return Array.isArray(stack) ? (stack as Frame[]) : [];
}
