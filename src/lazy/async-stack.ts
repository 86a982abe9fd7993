// V8's async stack lists who *awaits* the running function, not who started it. That is what tells
// a cycle from a timer or a task that a factory merely set off.

const PREFIX = 'tenure attempt ';
const MOST_FRAMES = 200;

interface Frame {
  isAsync?(): boolean;
  getFunctionName(): string | null;
}

/** Awaits `work` inside a function whose name carries `mark`. */
export function runMarked<A, T>(
  mark: number,
  work: (argument: A) => T | PromiseLike<T>,
  argument: A,
): Promise<T> {
  const name = PREFIX + mark;
  const marked = { [name]: async (): Promise<T> => await work(argument) }[name];
  return (marked as () => Promise<T>)();
}

/** The mark of the nearest marked function that awaits the caller, or `NaN`. */
export function nearestMark(): number {
  const awaiter = captureFrames().find(
    (frame) => frame.isAsync?.() && frame.getFunctionName()?.startsWith(PREFIX),
  );
  return Number(awaiter?.getFunctionName()?.slice(PREFIX.length));
}

function captureFrames(): readonly Frame[] {
  const { stackTraceLimit } = Error;
  const prepare: unknown = Reflect.get(Error, 'prepareStackTrace');
  // Reflect.set, since hardened runtimes freeze Error. The stack is then a string, as on Firefox.
  Reflect.set(Error, 'stackTraceLimit', MOST_FRAMES);
  Reflect.set(Error, 'prepareStackTrace', (_: Error, frames: Frame[]) => frames);
  const stack: unknown = new Error().stack;
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  Reflect.set(Error, 'prepareStackTrace', prepare);
  return Array.isArray(stack) ? (stack as Frame[]) : [];
}
