import { DROPS_WORK } from '../../platform.js';
import { unwatch, watch, type Watched } from '../../time/microtasks.js';
import { onAbort } from '../../time/signal.js';
import {
  backgroundClock,
  REAL_CLOCK,
  startTimer,
  type Clock,
  type Stop,
} from '../../time/timer.js';
import type { Ending } from '../failure/ending.js';
import { CancelListener } from '../run/cancellation.js';
import { Promised } from '../run/promised.js';
import { encloses, Lifetime, type Activity } from '../tree/lifetime.js';
import type { Target } from './targets.js';
import { breakCycles, connect, hasAwaiters, survey, type Edge } from './wait-graph.js';

/** A declared wait is searched this far at once. The next round finds any longer cycle. */
const NEARBY = 32;

/** No stack tells `Promise.race([close, timer])` from a plain wait, so such a race gets this long. */
const RACE_ALLOWANCE = 600;

/**
 * A promise that one caller waits on. If it proves slow, it is asked who awaits it, and it rejects
 * with a `DeadlockError` if that is something which its own target waits for.
 */
export class Wait<T> extends Promised<T> implements Edge, Watched {
  watchIndex = -1;
  readonly target: Target;
  onEnd: Stop | undefined;
  readonly #peers: Set<Pick<Wait<T>, 'settle'>> | undefined;
  #state: 'new' | 'slow' | 'suspect' | 'over' = 'new';
  /** A caller's own signal may be a timer, so a wait that it can end is never a deadlock. */
  readonly #hasWayOut: boolean;
  readonly #listener: CancelListener | undefined;
  readonly #unfollow: Stop | undefined;
  #stopAllowance: Stop | undefined;

  /**
   * @param peers - A set that holds it for as long as it lasts.
   * @param caller - Ends the wait when it is cancelled, which it must not be yet.
   */
  constructor(
    target: Target,
    peers?: Set<Pick<Wait<T>, 'settle'>>,
    caller?: AbortSignal | Lifetime,
  ) {
    super();
    this.target = target;
    this.#peers = peers?.add(this);
    this.#hasWayOut = caller instanceof Lifetime ? followsSignal(caller, target) : !!caller;
    if (caller) {
      const leave = (reason: unknown): void => this.fail(reason);
      if (caller instanceof Lifetime) this.#listener = new CancelListener(caller, leave);
      else this.#unfollow = onAbort(caller, leave);
    }
    watch(this);
  }

  /** The scope that its caller passed, or the one which that has been moved to. */
  get scope(): Lifetime | undefined {
    return this.#listener?.lifetime;
  }

  get isOver(): boolean {
    return this.#state === 'over';
  }

  get canDeadlock(): boolean {
    return this.#state === 'suspect';
  }

  /** Says who awaits it, so that no stack need be read. */
  declare(awaiter: Activity): void {
    this.#slow('suspect');
    connect(this, [awaiter]);
    breakCycles([this.target], NEARBY);
  }

  provedSlow(): void {
    if (this.#state !== 'new') return;
    if (this.target.isUrgent) return this.#slow('suspect', unasked);
    this.#slow('slow', unawaited);
    if (this.#hasWayOut) return;
    this.#stopAllowance = startTimer(RACE_ALLOWANCE, () => this.#endAllowance(), REAL_CLOCK);
  }

  #endAllowance(): void {
    this.#state = 'suspect';
    if (unawaited.delete(this) || awaited.delete(this)) unasked.add(this);
    watch(scheduler);
  }

  override settle(ending: Ending<T>): void {
    if (this.#end()) super.settle(ending);
  }

  fail(error: unknown): void {
    if (this.#end()) this.reject(error);
  }

  #slow(state: 'slow' | 'suspect', queue?: Set<Edge>): void {
    this.#state = state;
    queue?.add(this);
    targets.set(this.target, (targets.get(this.target) ?? 0) + 1);
    watch(scheduler);
  }

  #end(): boolean {
    if (this.isOver) return false;
    if (this.#state !== 'new') unqueue(this);
    this.#state = 'over';
    unwatch(this);
    this.#listener?.stop();
    this.#unfollow?.();
    this.#stopAllowance?.();
    this.#peers?.delete(this);
    this.onEnd?.();
    return true;
  }
}

/** Whether the caller follows a signal of its own, and is no part of what it waits for. */
function followsSignal(caller: Lifetime, target: Target): boolean {
  if (target.isUrgent || encloses(target.lifetime, caller)) return false;
  for (let above: Lifetime | undefined = caller; above; above = above.parent) {
    if (above.abort?.unfollow) return !encloses(above, target.lifetime);
  }
  return false;
}

const FIRST_DELAY = 10;
const LATER_DELAY = 250;
// Reading a stack takes microseconds, and a stampede of callers must not stall the event loop.
const MOST_PER_ROUND = 500;

// Asking again must not keep a process alive.
let background = /* @__PURE__ */ backgroundClock(REAL_CLOCK);

/** Replaces the clock of the later rounds, for a thread that must have no timer of its own. */
export function pollWaitsOn(clock: Clock): void {
  background = clock;
}

// Each slow wait is in one of these sets, unless its awaiter was declared.
const unasked = new Set<Edge>();
const awaited = new Set<Edge>();
const unawaited = new Set<Edge>();
/** How many slow waits each target has. */
const targets = new Map<Target, number>();
let stopTimer: Stop | undefined;
let isUrgent = false;

/** Asks slow waits who awaits them: soon at first, and then again, since that can change. */
const scheduler: Watched = {
  watchIndex: -1,
  provedSlow() {
    if (targets.size === 0 || (stopTimer && unasked.size === 0)) return;
    // Where the timer that is running may be dropped, each new wait sets one beside it.
    if (stopTimer && !DROPS_WORK) {
      if (isUrgent) return;
      stopTimer();
    }
    isUrgent = unasked.size > 0;
    // A cycle must come to light under fake timers too.
    stopTimer = isUrgent
      ? startTimer(FIRST_DELAY, () => void round(), REAL_CLOCK)
      : startTimer(LATER_DELAY, () => void round(), background);
  },
};

async function round(): Promise<void> {
  stopTimer?.();
  stopTimer = undefined;
  await ask([]);
  breakCycles([...targets.keys()]);
  watch(scheduler);
}

/** Brings the graph up to date, also for what holds up `others`. */
export async function ask(others: readonly Target[]): Promise<void> {
  // All that are awaited are asked together, so a cycle is only ever made of fresh answers.
  const asked = [
    ...take(awaited, Infinity),
    ...take(unasked, MOST_PER_ROUND),
    ...take(unawaited, MOST_PER_ROUND / 5),
  ];
  if (asked.length === 0) return;
  await survey(asked, [...targets.keys(), ...others]);
  for (const edge of asked) if (!edge.isOver) (hasAwaiters(edge) ? awaited : unawaited).add(edge);
}

function take(queue: Set<Edge>, most: number): Edge[] {
  const taken = [];
  for (const edge of queue) {
    if (taken.length === most) break;
    queue.delete(edge);
    taken.push(edge);
  }
  return taken;
}

function unqueue(edge: Edge): void {
  for (const queue of [unasked, awaited, unawaited]) queue.delete(edge);
  connect(edge, []);
  const others = (targets.get(edge.target) as number) - 1;
  if (others > 0) targets.set(edge.target, others);
  else targets.delete(edge.target);
  if (targets.size > 0) return;
  stopTimer?.();
  stopTimer = undefined;
}
