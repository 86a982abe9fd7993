import { runInThisContext } from 'node:vm';

/** The releases that are due when the process exits. */
class ExitList {
  readonly #process: NodeJS.Process;
  readonly #releases = new Set<() => void>();
  readonly #passed = new WeakSet<object>();
  #isOvertaken = false;

  constructor(process: NodeJS.Process) {
    this.#process = process;
  }

  add(release: () => void): void {
    if (this.#releases.size === 0)
      this.#process.on('exit', this.#releaseAll).on('newListener', this.#noteListener);
    this.#releases.add(release);
  }

  delete(release: () => void): void {
    this.#releases.delete(release);
    if (this.#releases.size === 0)
      this.#process.off('exit', this.#releaseAll).off('newListener', this.#noteListener);
  }

  stayLast(): void {
    if (!this.#isOvertaken) return;
    this.#isOvertaken = false;
    if (this.#releases.size > 0)
      this.#process.off('exit', this.#releaseAll).on('exit', this.#releaseAll);
  }

  readonly #releaseAll = (): void => {
    for (const release of [...this.#releases].reverse()) release();
  };

  readonly #noteListener = (event: string | symbol, listener: object): void => {
    if (event !== 'exit' || listener === this.#releaseAll) return;
    this.#isOvertaken = true;
    // One that comes back may be trying to stay last too, as an older copy of this library does.
    if (this.#passed.has(listener)) return;
    this.#passed.add(listener);
    // Node announces a listener before adding it, so it cannot be passed yet.
    void Promise.resolve().then(() => this.stayLast());
  };
}

// One list serves every copy of this library, such as Jest makes for each test file. Two lists
// would overtake each other for ever.
const SHARED = Symbol.for('tenure.exitList');
let list: ExitList | undefined;

/** Runs `release` when the process exits, newest first. Returns the function that calls it off. */
export function atExit(release: () => void): () => void {
  // Under Jest the global is an imitation, which never exits.
  const real = runInThisContext('process') as NodeJS.Process & { [SHARED]?: ExitList };
  if (!real[SHARED]) Object.defineProperty(real, SHARED, { value: new ExitList(real) });
  const shared = (list = real[SHARED] as ExitList);
  const guarded = (): void => {
    try {
      release();
    } catch (error) {
      real.exitCode ||= 1;
      console.error('[tenure] A bridge failed at exit:', error);
    }
  };
  shared.add(guarded);
  return () => shared.delete(guarded);
}

/** Keeps the releases behind the program's own exit handlers, which may still use their handles. */
export function stayLast(): void {
  list?.stayLast();
}
