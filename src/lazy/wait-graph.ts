import { DeadlockError } from '../errors/classes.js';
import { plain, shorten } from '../errors/text.js';
import type { Failure } from '../scope/lifetime.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';

/** A node of the graph: a lazy's attempt. */
export interface Waitable {
  readonly name: string;
  /** The waits that it is known to be awaiting. */
  readonly waitsFor: Set<Wait>;
}

/** One caller's wait for an attempt. It is an edge of the graph while another attempt awaits it. */
export class Wait {
  readonly target: Waitable;
  isOver = false;
  /** Why it ended before its target did. */
  failure: Failure | undefined;
  readonly #peers: Set<Wait>;
  #source: Waitable | undefined;
  #wake: (() => void) | undefined;

  constructor(target: Waitable, peers: Set<Wait>) {
    this.target = target;
    this.#peers = peers.add(this);
    poll.add(this);
  }

  /** Resolves when the wait is over, or is asked who awaits it. */
  nextQuestion(): Promise<void> {
    return new Promise((resolve) => (this.#wake = resolve));
  }

  /** Forgets the last answer, which may be stale, and asks again. */
  ask(): void {
    this.#source?.waitsFor.delete(this);
    this.#wake?.();
  }

  tell(source: Waitable | undefined): void {
    poll.file(this, source !== undefined);
    this.#connect(source);
  }

  /** Fixes the source for good, so that there is no need to ask. */
  declare(source: Waitable): void {
    poll.remove(this);
    this.#connect(source);
  }

  end(failure?: Failure): void {
    if (this.isOver) return;
    this.isOver = true;
    this.failure = failure;
    this.#peers.delete(this);
    this.#source?.waitsFor.delete(this);
    poll.remove(this);
    this.#wake?.();
  }

  #connect(source: Waitable | undefined): void {
    this.#source = source;
    if (!source) return;
    source.waitsFor.add(this);
    const chain = findChain(this.target, source);
    if (!chain) return;
    const names = [...chain, this.target].map(({ name }) => plain(name));
    const error = new DeadlockError(
      `"${names[0]}" can never finish: ${shorten(names.join(' -> '))}. ` +
        'Break the cycle, or start one side with scope.forget().',
    );
    this.end({ error });
  }
}

/** The attempts by which `from` waits for `to`, both included. */
function findChain(from: Waitable, to: Waitable): Waitable[] | undefined {
  const cameFrom = new Map<Waitable, Waitable | undefined>([[from, undefined]]);
  for (const node of cameFrom.keys()) {
    if (node === to) {
      const chain = [];
      for (let step: Waitable | undefined = to; step; step = cameFrom.get(step)) chain.push(step);
      return chain.reverse();
    }
    for (const { target } of node.waitsFor) if (!cameFrom.has(target)) cameFrom.set(target, node);
  }
  return undefined;
}

const NEW_WAIT_DELAY = 10;
const OLD_WAIT_DELAY = 250;
// Reading a stack takes microseconds, and a stampede of callers must not stall the event loop.
const MOST_PER_ROUND = 500;

// Taken at load: a cycle must come to light under fake timers too.
const { setTimeout, clearTimeout } = globalThis;

/** Asks pending waits who awaits them: soon at first, and then again, since that can change. */
class Poll implements Watched {
  slot = -1;
  readonly #unasked = new Set<Wait>();
  readonly #edges = new Set<Wait>();
  readonly #bystanders = new Set<Wait>();
  #timer: ReturnType<typeof setTimeout> | undefined;
  #isUrgent = false;

  add(wait: Wait): void {
    if (this.#unasked.add(wait).size === 1) watch(this);
  }

  file(wait: Wait, isEdge: boolean): void {
    (isEdge ? this.#edges : this.#bystanders).add(wait);
    watch(this);
  }

  remove(wait: Wait): void {
    this.#unasked.delete(wait);
    this.#edges.delete(wait);
    this.#bystanders.delete(wait);
    if (this.#unasked.size + this.#edges.size + this.#bystanders.size > 0) return;
    unwatch(this);
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  provedSlow(): void {
    const isUrgent = this.#unasked.size > 0;
    if (this.#timer !== undefined && (this.#isUrgent || !isUrgent)) return;
    clearTimeout(this.#timer);
    this.#isUrgent = isUrgent;
    this.#timer = setTimeout(() => this.#round(), isUrgent ? NEW_WAIT_DELAY : OLD_WAIT_DELAY);
    // Asking again must not keep a process alive. Browsers have no such method.
    if (!isUrgent) (this.#timer as { unref?: () => void }).unref?.();
  }

  #round(): void {
    this.#timer = undefined;
    watch(this);
    // All edges are asked in the same round, so a cycle is only ever made of fresh answers.
    askFirst(this.#edges, Infinity);
    askFirst(this.#unasked, MOST_PER_ROUND);
    askFirst(this.#bystanders, MOST_PER_ROUND / 5);
  }
}

function askFirst(waits: Set<Wait>, most: number): void {
  for (const wait of waits) {
    if (most-- === 0) return;
    waits.delete(wait);
    wait.ask();
  }
}

const poll = new Poll();
