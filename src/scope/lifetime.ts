import { isObject } from '../errors/checks.js';
import type { Clock, Stop } from '../time/timer.js';
import type { Cancellation } from './cancel.js';
import type { Cleanup } from './cleanup.js';
import type { Closing } from './close.js';
import type { Job } from './job.js';
import { link, toArray, unlink } from './list.js';
import { lifetimeKey } from '../symbols.js';
import type { ErrorHandler, Outcome, ScopeSnapshot } from './types.js';

export type Kind = Exclude<ScopeSnapshot['kind'], 'cleanup'>;

/** A name, a function to take one from, or nothing for a lifetime that paths and trees skip. */
export type Label = string | { readonly name: string } | undefined;

/** What a lifetime inherits from its parent. */
export interface Settings {
  readonly onError: ErrorHandler | undefined;
  readonly closeTimeout: number;
  /** Times the deadlines of a close. */
  readonly clock: Clock;
}

/** An error in a box, since `undefined` can be thrown too. */
export interface Failure {
  readonly error: unknown;
}

/** The lazy or service that a lifetime belongs to. */
export interface Supervisor {
  readonly state: ScopeSnapshot['state'];
  /** Takes over the failure of an unawaited task, which would otherwise cancel the lifetime. */
  taskFailed(error: unknown, task: Lifetime): void;
}

export const NO_ERRORS: readonly unknown[] = [];

const DEFAULTS: Settings = { onError: undefined, closeTimeout: Infinity, clock: globalThis };

/**
 * A node of the ownership tree: the state behind every scope, task, resource, lazy and service.
 *
 * It holds two lists. Its *members* are live: they are cancelled with it, and its close waits for
 * them first. Its *stack* holds cleanups and open resources, which stay untouched until their turn.
 */
export class Lifetime {
  kind: Kind;
  readonly label: Label;
  parent: Lifetime | undefined;
  settings: Settings;
  phase: 'open' | 'draining' | 'releasing' | 'closed' = 'open';

  /** Which of its parent's lists it is in. */
  place: 'members' | 'stack' | undefined;
  older: Lifetime | Cleanup | undefined;
  newer: Lifetime | Cleanup | undefined;
  members: Lifetime | undefined;
  stack: Lifetime | Cleanup | undefined;

  /** How many members are work in flight, as opposed to child scopes. */
  inFlight = 0;
  /** How many members are tasks, or child scopes that are busy themselves. */
  busy = 0;
  idleWaiters: Set<() => void> | undefined;

  cancellation: Cancellation | undefined;
  /** Whether it, or a lifetime that it is a member of, has begun to close. */
  doomed = false;
  controller: AbortController | undefined;
  /** Stops following the caller's signal. */
  unfollow: Stop | undefined;

  /** What its close will throw, oldest first. */
  failures: Set<Failure> | undefined;
  /** A reason to roll back that is someone else's to throw. */
  setback: Failure | undefined;
  committed = false;

  /** The function that runs in it, until that has ended and been cleaned up after. */
  job: Job<unknown> | undefined;
  /** Whether it was closed while that function was still running. */
  abandoned = false;
  closing: Closing | undefined;
  supervisor: Supervisor | undefined;
  /** Whether it came from `move()` and is only lent to its parent, whose close lets it go. */
  lent = false;

  constructor(kind: Kind, label: Label, parent?: Lifetime) {
    this.kind = kind;
    this.label = label;
    this.parent = parent;
    this.settings = parent ? parent.settings : DEFAULTS;
  }

  get disposed(): boolean {
    return this.phase !== 'open';
  }

  get name(): string {
    const { label } = this;
    if (label === undefined) return this.parent?.name ?? this.kind;
    return typeof label === 'string' ? label : label.name || this.kind;
  }

  get path(): string {
    const names = this.label === undefined ? [] : [this.name];
    for (let above = this.parent; above; above = above.parent) {
      if (above.label !== undefined) names.push(above.name);
    }
    return names.reverse().join('/');
  }

  /** The oldest reason not to commit, if there is one. */
  get failure(): Failure | undefined {
    return this.setback ?? this.failures?.values().next().value;
  }

  /** What `onExit` sees. Only meaningful once the close has begun. */
  get outcome(): Outcome {
    const { failure } = this;
    if (failure) return { ok: false, error: failure.error };
    return this.committed ? { ok: true } : { ok: false, error: this.cancellation?.reason };
  }

  configure(options: { [K in keyof Settings]?: Settings[K] | undefined }): this {
    const { settings } = this;
    this.settings = {
      onError: options.onError ?? settings.onError,
      closeTimeout: options.closeTimeout ?? settings.closeTimeout,
      clock: options.clock ?? settings.clock,
    };
    return this;
  }

  addFailure(failure: Failure): void {
    (this.failures ??= new Set()).add(failure);
  }

  /** Hands over the failures so far. They still count against the outcome. */
  takeErrors(): readonly unknown[] {
    const { failures } = this;
    if (!failures) return NO_ERRORS;
    this.setback = this.failure;
    this.failures = undefined;
    return Array.from(failures, ({ error }) => error);
  }

  /** Becomes a member of its parent, and shares a cancellation that has already happened. */
  join(): this {
    const parent = this.parent as Lifetime;
    this.leave();
    this.place = 'members';
    parent.members = link(parent.members, this);
    if (this.kind !== 'scope') parent.inFlight++;
    if (this.#keepsParentBusy()) parent.#addBusy(1);
    this.doomed = parent.doomed;
    if (parent.doomed || this.kind !== 'lazy') this.cancellation ??= parent.cancellation;
    return this;
  }

  /** Goes on top of its parent's stack, to be released before everything that is there now. */
  takeTurn(): this {
    const parent = this.parent as Lifetime;
    this.leave();
    this.place = 'stack';
    parent.stack = link(parent.stack, this);
    return this;
  }

  /** Takes another lifetime's cleanups and open resources as its own. */
  inheritStack(stack: Lifetime | Cleanup | undefined): void {
    this.stack = stack;
    for (const entry of toArray(stack)) if (entry instanceof Lifetime) entry.parent = this;
  }

  /** Leaves nothing behind in its parent. */
  leave(): void {
    const { parent, place } = this;
    if (!parent || !place) return;
    this.place = undefined;
    if (place === 'stack') {
      parent.stack = unlink(parent.stack, this);
      return;
    }
    parent.members = unlink(parent.members, this);
    if (this.kind !== 'scope') parent.inFlight--;
    if (this.#keepsParentBusy()) parent.#addBusy(-1);
    parent.closing?.memberLeft();
  }

  #keepsParentBusy(): boolean {
    return this.kind === 'task' || (this.kind === 'scope' && this.busy > 0);
  }

  /** Passes the change upward only as far as it flips a scope between idle and busy. */
  #addBusy(change: 1 | -1): void {
    // oxlint-disable-next-line typescript/no-this-alias
    for (let scope: Lifetime | undefined = this; scope; scope = scope.parent) {
      scope.busy += change;
      if (scope.busy !== (change === 1 ? 1 : 0)) return;
      if (change === -1 && scope.idleWaiters) {
        for (const wake of scope.idleWaiters) wake();
        scope.idleWaiters = undefined;
      }
      if (scope.kind !== 'scope' || scope.place !== 'members') return;
    }
  }
}

/** The lifetime behind a scope, a lazy or a host. */
export function lifetimeOf(value: unknown): Lifetime | undefined {
  const lifetime = isObject(value) && (value as { [lifetimeKey]?: unknown })[lifetimeKey];
  return lifetime instanceof Lifetime ? lifetime : undefined;
}

/** An entry's own lifetime, or that of the scope, lazy or host that was passed to `use`. */
export function lifetimeIn(entry: Lifetime | Cleanup): Lifetime | undefined {
  return entry instanceof Lifetime ? entry : lifetimeOf(entry.value);
}
