import { isObject } from '../errors/checks.js';
import type { Clock, Stop } from '../time/timer.js';
import { tracking } from './births.js';
import type { Cleanup } from './cleanup.js';
import type { Cancelled, Failed, Fault } from './ending.js';
import { link, toArray, unlink, type Linked } from '../list.js';
import { nextSerial } from './serial.js';
import type { ErrorHandler, ScopeSnapshot } from './types.js';

export type Kind = Exclude<ScopeSnapshot['kind'], 'cleanup'>;
export type Entry = Lifetime | Cleanup;

/**
 * A name, or a function to take one from. Paths and trees skip a lifetime that has none, or only a
 * `part`, which names it when it is the one that is stuck.
 */
export type Label = string | { readonly name: string } | { readonly part: string } | undefined;

/** What a lifetime inherits from its parent. */
export interface Settings {
  readonly onError: ErrorHandler | undefined;
  readonly closeTimeout: number;
  /** Times the deadlines of a close. */
  readonly clock: Clock;
  /** Whether its close is expected to cut work short, as at the end of a test. */
  readonly dropsWork: boolean;
}

export type Configuration = { readonly [K in keyof Settings]?: Settings[K] | undefined };

/** What decides the outcome of a close. The error of a verdict is someone else's to throw. */
export type Verdict = { readonly status: 'returned' } | Cancelled | Fault | Failed;

/** The lazy, pool, service or host that a lifetime belongs to. */
export interface Supervisor {
  readonly state: ScopeSnapshot['state'];
  /**
   * Takes over a failure that would otherwise cancel the lifetime.
   *
   * @param resource - The open resource, directly in the lifetime, that it came from.
   */
  taskFailed(error: unknown, source: Lifetime, resource: Lifetime | undefined): void;
  /** Told that the lifetime's close has begun, before anything is cancelled. */
  willClose?(): void;
  closed?(): void;
  /** Told that the lifetime, a root, was passed to `use`. */
  gotOwner?(): void;
  /** The lifetimes whose leases its close waits for. */
  holders?(): Iterable<Lifetime>;
}

/** User code that is under way, and that something may wait for. */
export interface Activity {
  /** Settles after that code has, and has no reactions. Absent while the code is synchronous. */
  readonly work: Promise<unknown> | undefined;
}

/** What the tree needs to know of the function that runs in a lifetime. */
export interface RunningJob extends Activity {
  readonly isRunning: boolean;
  /** Whether it is running, and a caller would have to wait for it to end. */
  readonly isAwaited: boolean;
  /** Present while its owner's cancellation would not reach it. */
  readonly grace: { whenOver(callback: () => void): void } | undefined;
  /** How much of its owner's pressure reaches it. */
  admit(pressure: number): number;
  /** Told that the pressure on its lifetime has grown. */
  pressed(): void;
  /** Told that an `onCancel` action is about to break off whatever the function waits for. */
  willBeBrokenOff?(): void;
  abandon(): void;
}

/** Whoever asked for a close. Only the first to ask gets its errors. */
export interface Closer {
  closed(failed: Failed | undefined, lifetime: Lifetime): void;
}

/** What the tree needs to know of a close that is under way. */
export interface RunningClose extends Activity {
  /** The entry of the stack whose turn it is. */
  readonly current: Entry | undefined;
  /** Whether its cleanups began with a success, which is then too late to take back. */
  readonly isCommitting: boolean;
  alsoTell(closer: Closer): void;
  memberLeft(): void;
  /** Keeps a notice, to print if this close goes on to commit. */
  beforeCommit(notice: () => void): void;
  /** Stops waiting for the present cleanup, or for the work that holds up the drain, and goes on. */
  giveUp(explain: (stuck: readonly string[]) => Error): void;
}

/** The exceptions to the order of a stack. */
export interface Order {
  add(shared: Lifetime, user: Entry): void;
  arrange(owner: Lifetime): void;
}

/** Who hears of a lifetime's cancellation, and whose signal it follows. */
export interface Abort {
  controller: AbortController | undefined;
  listeners: Set<(reason: unknown, lifetime: Lifetime) => void> | undefined;
  unfollow: Stop | undefined;
}

const DEFAULTS: Settings = {
  onError: undefined,
  closeTimeout: Infinity,
  clock: globalThis,
  dropsWork: false,
};

/** Keys the getter by which a scope, lazy, pool or host shows its lifetime. */
export const lifetimeKey = Symbol.for('tenure.lifetime');

/**
 * A node of the ownership tree: the state behind every scope, task, resource, lazy and service.
 *
 * It holds two lists. Its *members* are live: they are cancelled with it, and its close waits for
 * them first. Its *stack* holds cleanups and open resources, which stay untouched until their turn.
 * This class keeps the shape of the tree. Each other field is written by the one file named on it.
 */
export class Lifetime implements Linked {
  readonly serial = nextSerial();
  readonly kind: Kind;
  readonly label: Label;
  readonly supervisor: Supervisor | undefined;
  older: Linked | undefined;
  newer: Linked | undefined;

  // cancellation.ts
  readonly pressure: number = 0;
  readonly cancellation: { readonly origin: Lifetime; readonly reason: unknown } | undefined;
  readonly abort: Abort | undefined;
  // outcome.ts
  readonly verdict: Verdict | undefined;
  readonly faults: Set<Fault | Failed> | undefined;
  // job.ts
  readonly job: RunningJob | undefined;
  // close.ts
  readonly phase: 'open' | 'draining' | 'releasing' | 'closed' = 'open';
  readonly closing: RunningClose | undefined;
  // order.ts
  readonly order: Order | undefined;

  #settings: Settings;
  #parent: Lifetime | undefined;
  #user: Lifetime | undefined;
  #place: 'member' | 'guest' | 'stack' | undefined;
  #members: Lifetime | undefined;
  #stack: Entry | undefined;
  #inFlight = 0;
  #busy = 0;
  #idleWaiters: Set<() => void> | undefined;

  constructor(kind: Kind, label: Label, parent?: Lifetime, supervisor?: Supervisor) {
    this.kind = kind;
    this.label = label;
    this.supervisor = supervisor;
    this.#parent = parent;
    this.#settings = parent ? parent.#settings : DEFAULTS;
    tracking.registrar?.note(this);
  }

  get settings(): Settings {
    return this.#settings;
  }

  get parent(): Lifetime | undefined {
    return this.#parent;
  }

  /** Its parent, or for a root, the lifetime that it was last passed to `use` in. */
  get owner(): Lifetime | undefined {
    return this.#parent ?? this.#user;
  }

  /** Where it is in its parent. A guest is a member that the parent's close lets go. */
  get place(): 'member' | 'guest' | 'stack' | undefined {
    return this.#place;
  }

  /** The newest member. */
  get members(): Lifetime | undefined {
    return this.#members;
  }

  /** The newest entry of the stack. */
  get stack(): Entry | undefined {
    return this.#stack;
  }

  /** How many members are work in flight, as opposed to child scopes. */
  get inFlight(): number {
    return this.#inFlight;
  }

  /** Whether it, or a child scope, has tasks. */
  get isBusy(): boolean {
    return this.#busy > 0;
  }

  get disposed(): boolean {
    return this.phase !== 'open';
  }

  get isNamed(): boolean {
    return typeof this.label === 'string' || (this.label !== undefined && 'name' in this.label);
  }

  get part(): string | undefined {
    return (this.label as { part?: string } | undefined)?.part;
  }

  get name(): string {
    if (!this.isNamed) return this.#parent?.name ?? this.kind;
    const label = this.label as string | { readonly name: string };
    return typeof label === 'string' ? label : label.name || this.kind;
  }

  configure(options: Configuration): this {
    const settings = this.#settings;
    this.#settings = {
      onError: options.onError ?? settings.onError,
      closeTimeout: options.closeTimeout ?? settings.closeTimeout,
      clock: options.clock ?? settings.clock,
      dropsWork: options.dropsWork ?? settings.dropsWork,
    };
    return this;
  }

  /** Becomes a member of `parent`. */
  join(parent: Lifetime, place: 'member' | 'guest' = 'member'): void {
    this.leave();
    this.#parent = parent;
    this.#place = place;
    parent.#members = link(parent.#members, this);
    if (this.kind !== 'scope') parent.#inFlight++;
    if (this.#keepsParentBusy()) parent.#addBusy(1);
  }

  /** Goes on top of the stack of `parent`, to be released before all that is there now. */
  takeTurn(parent: Lifetime): void {
    this.leave();
    this.#parent = parent;
    this.#place = 'stack';
    parent.#stack = link(parent.#stack, this);
  }

  /** Leaves nothing behind in its parent. */
  leave(): void {
    const parent = this.#parent;
    const place = this.#place;
    if (!parent || !place) return;
    this.#place = undefined;
    if (place === 'stack') return parent.remove(this);
    parent.#members = unlink(parent.#members, this);
    if (this.kind !== 'scope') parent.#inFlight--;
    if (this.#keepsParentBusy()) parent.#addBusy(-1);
    parent.closing?.memberLeft();
  }

  push(cleanup: Cleanup): void {
    this.#stack = link(this.#stack, cleanup);
    const used = lifetimeOf(cleanup.value);
    if (!used || used.#parent || used.#owns(this)) return;
    used.#user = this;
    used.supervisor?.gotOwner?.();
  }

  remove(entry: Entry): void {
    this.#stack = unlink(this.#stack, entry);
  }

  /** Moves an entry of the stack to its top. */
  raise(entry: Entry): void {
    this.remove(entry);
    this.#stack = link(this.#stack, entry);
  }

  /** Gives an empty `heir` the entries of the stack that are older than `entry`, or else all. */
  bequeath(heir: Lifetime, entry?: Entry): void {
    const newest = (entry ? entry.older : this.#stack) as Entry | undefined;
    if (entry) entry.older = undefined;
    else this.#stack = undefined;
    if (newest) newest.newer = undefined;
    heir.#stack = newest;
    for (const each of toArray(newest)) {
      const inner = lifetimeIn(each);
      if (inner === each) inner.#parent = heir;
      else if (inner && inner.#user === this) inner.#user = heir;
    }
  }

  /** Calls `wake` once, when it has stopped being busy. */
  whenIdle(wake: () => void): Stop {
    const waiters = (this.#idleWaiters ??= new Set()).add(wake);
    return () => void waiters.delete(wake);
  }

  /** Two scopes can each use the other, and a walk up the owners must still end. */
  #owns(inner: Lifetime | undefined): boolean {
    if (this.#stack ?? this.#members) while (inner && inner !== this) inner = inner.owner;
    return inner === this;
  }

  #wakeIdleWaiters(): void {
    const waiters = this.#idleWaiters;
    this.#idleWaiters = undefined;
    for (const wake of waiters ?? []) wake();
  }

  #keepsParentBusy(): boolean {
    return this.kind === 'task' || (this.kind === 'scope' && this.#busy > 0);
  }

  /** Passes the change upward only as far as it flips a scope between idle and busy. */
  #addBusy(change: 1 | -1): void {
    // oxlint-disable-next-line typescript/no-this-alias
    for (let scope: Lifetime | undefined = this; scope; scope = scope.#parent) {
      scope.#busy += change;
      if (scope.#busy !== (change === 1 ? 1 : 0)) return;
      if (change === -1 && scope.#idleWaiters) scope.#wakeIdleWaiters();
      if (scope.kind !== 'scope' || !scope.#place || scope.#place === 'stack') return;
    }
  }
}

/** A lifetime as the one file that may write these fields sees it. */
export type Writing<Field extends keyof Lifetime> = Lifetime & {
  -readonly [K in Field]: Lifetime[K];
};

/** The lifetime behind a scope, lazy, pool or host of this copy of the library. */
export function lifetimeOf(value: unknown): Lifetime | undefined {
  const lifetime = isObject(value) && (value as { [lifetimeKey]?: unknown })[lifetimeKey];
  return lifetime instanceof Lifetime ? lifetime : undefined;
}

/** An entry's own lifetime, or that of the scope, lazy, pool or host that it holds. */
export function lifetimeIn(entry: Entry): Lifetime | undefined {
  return entry instanceof Lifetime ? entry : lifetimeOf(entry.value);
}

/** The lifetime that an entry's turn will close. What a callback does with its value is unknown. */
export function closedBy(entry: Entry | undefined): Lifetime | undefined {
  return entry instanceof Lifetime || entry?.isDisposal ? lifetimeIn(entry) : undefined;
}

/** The nearest lifetime, this one included, that a function runs in and that closes this one. */
export function enclosingJob(lifetime: Lifetime): Lifetime | undefined {
  let above: Lifetime | undefined = lifetime;
  while (above?.kind === 'scope' && !above.job) {
    above = above.place === 'member' ? above.parent : undefined;
  }
  return above?.job && above;
}

/** The scope or task whose close releases what this lifetime holds. */
export function enclosingScope(lifetime: Lifetime): Lifetime {
  while (lifetime.kind === 'resource' && lifetime.parent) lifetime = lifetime.parent;
  return lifetime;
}

/** Whether `inner` is `outer`, or lies anywhere in it. */
export function encloses(outer: Lifetime, inner: Lifetime | undefined): boolean {
  while (inner && inner !== outer) inner = inner.parent;
  return inner === outer;
}
