import { isObject } from '../../errors/checks.js';
import type { Linked, Queue } from '../../list.js';
import type { Clock, Stop } from '../../time/timer.js';
import type { ErrorHandler, ScopeSnapshot } from '../../types.js';
import type { Cleanup } from '../close/cleanup.js';
import { tracking } from '../explain/origins.js';
import type { Ending, Failure } from '../failure/ending.js';
import { pathOf } from './path.js';
import { nextSerial } from './serial.js';

/** A `value` is one value of a lazy, map or pool. It holds the resource that its factory opens. */
export type Kind = Exclude<ScopeSnapshot['kind'], 'cleanup'> | 'value';
export type Entry = Lifetime | Cleanup;

/**
 * A name, or a function to take one from. Paths and trees skip a lifetime that has none, or only a
 * `part`, which names it when it is the one that is stuck.
 */
export type Label = string | { readonly name: string } | { readonly part: string } | undefined;

/** What a lifetime inherits from its parent. */
export interface Settings {
  readonly onError: ErrorHandler | undefined;
  readonly isCancellation: ((error: unknown) => unknown) | undefined;
  /** A function for a value, whose lazy or pool may get its owner later. */
  readonly closeTimeout: number | (() => number);
  /** Times the deadlines of a close. */
  readonly clock: Clock;
  /** Whether its close is expected to cut work short, as at the end of a test. */
  readonly dropsWork: boolean;
}

/** What sets a new lifetime apart from its parent. */
export type Setup = { readonly [K in keyof Settings]?: Settings[K] | undefined } & {
  readonly supervisor?: Supervisor;
  /** Cancels it when it aborts. */
  readonly signal?: AbortSignal | undefined;
};

/** The lazy, pool, value, service or host that a lifetime belongs to. */
export interface Supervisor {
  readonly state?: ScopeSnapshot['state'];
  /** Whether it is a value that lasts until the scope which made its lazy ends it. */
  readonly isTransaction?: boolean;
  /**
   * Takes over a failure that would otherwise cancel the lifetime.
   *
   * @param isOfValue - Whether it came from the resource that is open in it.
   */
  taskFailed?(failure: Failure, source: Lifetime, isOfValue: boolean): void;
  /** Told that the lifetime's close has begun, before anything is cancelled. */
  willClose?(): void;
  /** Takes the errors of the close, whoever began it. */
  closed?(failure: Failure | undefined): void;
  /** Has a lender tell the order of its owners which of its leases are out. */
  declareLeases?(): void;
  /** The lifetimes whose leases must end before it is released. */
  holders?(): Lifetime[];
  /** Its values that are opening, and so are members of its owner. */
  openings?(): Lifetime[];
}

/** User code that is under way, and that something may wait for. */
export interface Activity {
  /** Settles after that code has, and has no reactions. Absent while the code is synchronous. */
  readonly work: Promise<unknown> | undefined;
}

/** What the tree needs to know of the time that a task gets to finish after its owner's cancellation. */
export interface Grace {
  /** The milliseconds that are left of it, which is all until it has begun. */
  readonly left: number;
  /** Notes a scope whose lazies go on opening for its sake. */
  spare(scope: Lifetime): void;
}

/** What the tree needs to know of the function that runs in a lifetime. */
export interface RunningJob extends Activity {
  readonly isRunning: boolean;
  /** Whether the function still runs, though nothing waits for it. */
  readonly isAbandoned: boolean;
  /** Whether it is running, and a caller would have to wait for it to end. */
  readonly holdsUpCaller: boolean;
  /** Present while its owner's cancellation would not reach it. */
  readonly grace?: Grace | undefined;
  /** When its timeout passes, by `Date.now()`. */
  readonly dueAt: number | undefined;
  /** How much of its owner's pressure reaches it. */
  admit(pressure: number): number;
  /** Told that the pressure on its lifetime has grown. */
  pressed(): void;
  /** Told that an `onCancel` action is about to break off whatever the function waits for. */
  willBeBrokenOff?(): void;
  /** Told that a cleanup in its lifetime is about to see a success, whoever began that close. */
  willCommit(): void;
  /** Told that a close will wait for it no longer. */
  willBeGivenUp(): void;
  abandon(): void;
}

/** Whoever asked for a close. Only the first to ask gets its errors. */
export interface Closer {
  closed(failure: Failure | undefined, lifetime: Lifetime): void;
  /** Told, if it is the first, each time that a wait of the close outlasts the microtasks. */
  closeIsSlow?(): void;
}

/** What the tree needs to know of a close that is under way. */
export interface RunningClose extends Activity {
  /** The entry of the stack whose turn it is. */
  readonly current: Entry | undefined;
  /** Whether a cleanup in it has begun with a success, which is then too late to take back. */
  readonly isCommitting: boolean;
  /** Whether it has given up on a wait. */
  readonly hasOverrun: boolean;
  /** When it will give up on the present one, by `Date.now()`. */
  readonly dueAt: number | undefined;
  alsoTell(closer: Closer): void;
  /** Closes a member or an entry of the stack as a step of this close, with its outcome. */
  include(inner: Lifetime): void;
  /** Told that its lifetime has a new reason to roll back. */
  worsen(): void;
  memberLeft(): void;
  /** Keeps a notice, to print if this close goes on to commit. */
  beforeCommit(notice: () => void): void;
  /** Stops waiting for the present cleanup, or for the work that holds up the drain, and goes on. */
  giveUp(explain: (stuck: readonly string[]) => Error): void;
}

/** The exceptions to the order of a stack. */
export interface Order {
  /** @param lender - Present for a lease: `shared` itself, or the lender in it. */
  add(shared: Lifetime, user: Entry, lender: Lifetime | undefined): void;
  arrange(owner: Lifetime): void;
  /** Told that an entry has gone to the top. */
  disturb(): void;
}

export type Hear = (reason: unknown, lifetime: Lifetime) => void;

/** Who hears of a lifetime's cancellation, and whose signal it follows. */
export interface Abort {
  controller: AbortController | undefined;
  listeners: Queue<Linked & { lifetime: Lifetime; readonly hear: Hear }> | undefined;
  unfollow: Stop | undefined;
}

const DEFAULTS: Settings = {
  onError: undefined,
  isCancellation: undefined,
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
 * Each field that changes is written by the one file named above it, through {@link Writing}.
 */
export class Lifetime implements Linked {
  readonly serial = nextSerial();
  declare readonly kind: Kind;
  declare readonly supervisor: Supervisor | undefined;
  declare readonly settings: Settings;

  // run/value.ts
  declare readonly label: Label;
  // lists.ts
  declare readonly parent: Lifetime | undefined;
  /** A value's lazy, map or pool, or where what has no other owner was last passed to `use`. */
  readonly heldBy: Lifetime | undefined;
  /** Where it is in its parent. A guest is a member that the parent's close lets go. */
  readonly place: 'member' | 'guest' | 'stack' | undefined;
  older: Linked | undefined;
  newer: Linked | undefined;
  /** The newest member, and the newest entry of the stack. */
  readonly members: Lifetime | undefined;
  readonly stack: Entry | undefined;
  /** How many members are work in flight, as opposed to child scopes. */
  readonly inFlight: number = 0;
  /** How many members are tasks, or child scopes that are busy themselves. */
  readonly busy: number = 0;
  // promises.ts
  readonly idleWaiters: Set<{ settle(ending: Ending<void>): void }> | undefined;
  // cancellation.ts
  readonly pressure: number = 0;
  readonly cancellation: { readonly origin: Lifetime; readonly reason: unknown } | undefined;
  readonly abort: Abort | undefined;
  // outcome.ts
  readonly outcome: Ending | undefined;
  readonly failures: Set<Failure> | undefined;
  // dropped.ts
  /** Whether it is meant, or costs nothing, for it to be cancelled. */
  readonly expectsCancellation: boolean = false;
  // job.ts
  readonly job: RunningJob | undefined;
  // close.ts
  readonly phase: 'open' | 'draining' | 'releasing' | 'closed' = 'open';
  readonly closing: RunningClose | undefined;
  // order.ts
  readonly order: Order | undefined;

  constructor(kind: Kind, label: Label, parent?: Lifetime, setup?: Setup) {
    const inherited = parent ? parent.settings : DEFAULTS;
    this.kind = kind;
    this.label = label;
    this.supervisor = setup?.supervisor;
    this.settings = setup ? configure(inherited, setup) : inherited;
    this.parent = parent;
    tracking.log?.note(this);
  }

  /** Whatever is to close it. */
  get owner(): Lifetime | undefined {
    return this.heldBy ?? this.parent;
  }

  get onError(): ErrorHandler | undefined {
    return this.nearest('onError');
  }

  /** Its own, or that of one of its owners, who may have come after it was made. */
  nearest<Key extends 'onError' | 'isCancellation'>(key: Key): Settings[Key] {
    let found = this.settings[key];
    for (let above = this.owner; above && !found; above = above.owner) found = above.settings[key];
    return found;
  }

  get closeTimeout(): number {
    const { closeTimeout } = this.settings;
    return typeof closeTimeout === 'number' ? closeTimeout : closeTimeout();
  }

  /** Whether its close has yet to begin. */
  get isOpen(): boolean {
    return this.phase === 'open';
  }

  get isNamed(): boolean {
    return typeof this.label === 'string' || (this.label !== undefined && 'name' in this.label);
  }

  get part(): string | undefined {
    return (this.label as { part?: string } | undefined)?.part;
  }

  get name(): string {
    if (!this.isNamed) return this.parent?.name ?? this.kind;
    const label = this.label as string | { readonly name: string };
    return typeof label === 'string' ? label : label.name || this.kind;
  }

  /** The names from the root down, as in `app/request/audit`. */
  get path(): string {
    return pathOf(this);
  }
}

function configure(inherited: Settings, setup: Setup): Settings {
  const { onError, isCancellation, closeTimeout, clock, dropsWork } = setup;
  if ((onError ?? isCancellation ?? closeTimeout ?? clock ?? dropsWork) === undefined)
    return inherited;
  return {
    onError: onError ?? inherited.onError,
    isCancellation: isCancellation ?? inherited.isCancellation,
    closeTimeout: closeTimeout ?? inherited.closeTimeout,
    clock: clock ?? inherited.clock,
    dropsWork: dropsWork ?? inherited.dropsWork,
  };
}

/** A lifetime as the one file that may write these fields sees it. */
export type Writing<Field extends keyof Lifetime> = Lifetime & {
  -readonly [K in Field]: Lifetime[K];
};

/** The lifetime behind a scope, lazy, pool or host of this copy of the library. */
export function lifetimeOf(value: unknown): Lifetime | undefined {
  if (!isObject(value)) return undefined;
  try {
    const lifetime = (value as { [lifetimeKey]?: unknown })[lifetimeKey];
    return lifetime instanceof Lifetime ? lifetime : undefined;
  } catch {
    // A proxy may refuse a key that it does not know.
    return undefined;
  }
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

/**
 * The scope, task or service whose close releases what this lifetime holds. It can also be a resource
 * that goes by itself: that of a value, or one that is being rolled back or released.
 */
export function enclosingScope(lifetime: Lifetime): Lifetime {
  for (; isPartOfOwner(lifetime); lifetime = lifetime.parent as Lifetime) {
    if (lifetime.place === 'stack' ? !lifetime.isOpen : lifetime.cancellation) break;
  }
  return lifetime;
}

export function isPartOfOwner({ kind, parent }: Lifetime): boolean {
  return kind === 'resource' && parent !== undefined && parent.kind !== 'value';
}

/** Whether `inner` is `outer`, or lies anywhere in it. */
export function encloses(outer: Lifetime, inner: Lifetime | undefined): boolean {
  while (inner && inner !== outer) inner = inner.parent;
  return inner === outer;
}
