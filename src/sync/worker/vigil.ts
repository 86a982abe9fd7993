import { clearTimeout, setTimeout } from 'node:timers';
import { waitAsync } from '../wire/bell.js';

/** The longest between two looks, in milliseconds. Each takes about three. */
const LONGEST_PAUSE = 256;

/** The kinds of libuv handle whose events run JavaScript, and that only the module makes. */
const SOURCES = new Set(['tcp', 'pipe', 'udp', 'process', 'fs_event', 'fs_poll']);

interface LibuvHandle {
  readonly type: string;
  readonly is_active?: boolean;
}

/**
 * Tells a deadlock from a wait. Node calls an event loop empty when nothing keeps it alive, but what
 * is unreferenced, such as the timer of `AbortSignal.timeout`, can still settle a call.
 */
export class Vigil {
  #pause = 0;
  #timer: NodeJS.Timeout | undefined;
  /** The threads and atomic waits of the module, which libuv's list does not tell from Node's. */
  #unlisted = 0;

  constructor() {
    const ended = (): number => this.#unlisted--;
    process.on('worker', (worker) => {
      // The thread of the module loader's hooks only answers, and is referenced while it does.
      if (worker.constructor.name === 'InternalWorker') return;
      this.#unlisted++;
      worker.once('exit', ended);
    });
    Reflect.set(Atomics, 'waitAsync', (...args: Parameters<typeof waitAsync>) => {
      const wait = waitAsync(...args);
      if (wait.async) {
        this.#unlisted++;
        void wait.value.then(ended);
      }
      return wait;
    });
  }

  /** Call when the loop is empty. Unless it returns true, it keeps the loop alive for a while. */
  isHopeless(): boolean {
    // The first pause lets Node forget a timer that was cleared, and `beforeExit` listeners act.
    if (this.#pause > 0 && this.#unlisted === 0 && !hasActiveHandle()) {
      this.end();
      return true;
    }
    this.#pause = Math.min(this.#pause * 4 || 1, LONGEST_PAUSE);
    this.#timer = setTimeout(() => {}, this.#pause);
    return false;
  }

  end(): void {
    if (this.#pause === 0) return;
    this.#pause = 0;
    clearTimeout(this.#timer);
  }
}

function hasActiveHandle(): boolean {
  const handles = listHandles();
  // The first timer is the one behind all of Node's. The others are V8's, for its own tasks.
  const timer = handles.find(({ type }) => type === 'timer');
  return handles.some(
    (handle) => handle.is_active && (handle === timer || SOURCES.has(handle.type)),
  );
}

function listHandles(): LibuvHandle[] {
  const { report } = process;
  const { excludeNetwork } = report as { excludeNetwork?: boolean };
  // Or else it looks up the name of each socket's peer.
  Reflect.set(report, 'excludeNetwork', true);
  try {
    return (report.getReport() as { libuv: LibuvHandle[] }).libuv;
  } finally {
    Reflect.set(report, 'excludeNetwork', excludeNetwork);
  }
}
