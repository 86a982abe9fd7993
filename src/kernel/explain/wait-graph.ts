// Who waits for whom. An activity awaits a wait, and that wait's target is held up by activities.

import { DeadlockError } from '../../errors/classes.js';
import { plain, shorten } from '../../errors/text.js';
import type { Activity, Lifetime } from '../tree/lifetime.js';
import { probe, trailOf } from './async-stack.js';
import { blockersOf, type Target } from './targets.js';

/** One caller's wait for a target. */
export interface Edge {
  readonly target: Target;
  readonly isOver: boolean;
  /** Whether it counts towards a deadlock. */
  readonly canDeadlock: boolean;
  readonly resolve: (value: never) => void;
  fail(error: unknown): void;
}

const edgesFrom = new WeakMap<Activity, Set<Edge>>();
const awaitersOf = new WeakMap<Edge, readonly Activity[]>();

/** The waits that an activity was last seen to await. */
export function waitsOf(activity: Activity | undefined): Iterable<Edge> {
  return (activity && edgesFrom.get(activity)) ?? [];
}

export function hasAwaiters(edge: Edge): boolean {
  return awaitersOf.has(edge);
}

/** Says who awaits a wait, in place of whatever was known before. */
export function connect(edge: Edge, awaiters: readonly Activity[]): void {
  for (const activity of awaitersOf.get(edge) ?? []) edgesFrom.get(activity)?.delete(edge);
  if (awaiters.length > 0) awaitersOf.set(edge, awaiters);
  else awaitersOf.delete(edge);
  for (const activity of awaiters) {
    edgesFrom.set(activity, (edgesFrom.get(activity) ?? new Set()).add(edge));
  }
}

/** Reads from the stacks which of the activities that hold up `targets` await each of `edges`. */
export async function survey(edges: Iterable<Edge>, targets: Iterable<Target>): Promise<void> {
  const byMark = new Map<string | null, Activity>();
  for (const target of targets) {
    for (const [activity] of blockersOf(target)) {
      if (activity.work) byMark.set(trailOf(activity.work).mark, activity);
    }
  }
  for (const edge of edges) {
    probe(edge.resolve, (names) => {
      const awaiters = names.flatMap((name) => byMark.get(name) ?? []);
      if (!edge.isOver) connect(edge, awaiters);
    });
  }
  await Promise.resolve();
}

interface Step {
  readonly target: Target;
  readonly onward: Iterator<readonly [Edge, Lifetime]>;
  /** Where the wait that leads on from here is awaited. */
  through?: Lifetime;
}

/**
 * Fails one wait of each cycle that can be reached from `targets`.
 *
 * @param most - How many targets to visit before giving up.
 */
export function breakCycles(targets: Iterable<Target>, most = Infinity): void {
  const isOnPath = new Map<Target, boolean>();
  const path: Step[] = [];
  const visit = (target: Target): void => {
    isOnPath.set(target, true);
    path.push({ target, onward: edgesBeyond(target) });
  };
  for (const start of targets) {
    if (!isOnPath.has(start)) visit(start);
    for (let step = path.at(-1); step && isOnPath.size <= most; step = path.at(-1)) {
      const next = step.onward.next();
      if (next.done) {
        isOnPath.set(step.target, false);
        path.pop();
        continue;
      }
      const [edge, through] = next.value;
      step.through = through;
      if (!isOnPath.has(edge.target)) visit(edge.target);
      else if (isOnPath.get(edge.target)) edge.fail(deadlock(path, edge.target));
    }
  }
}

function* edgesBeyond(target: Target): Iterator<readonly [Edge, Lifetime]> {
  for (const [activity, lifetime] of blockersOf(target)) {
    for (const edge of waitsOf(activity)) if (edge.canDeadlock) yield [edge, lifetime];
  }
}

function deadlock(path: readonly Step[], target: Target): Error {
  const cycle = path.slice(path.findIndex((step) => step.target === target));
  const names = cycle.flatMap(({ target: { lifetime }, through = lifetime }) => [
    ...new Set([lifetime.name, through.name]),
  ]);
  const chain = plain(shorten([...names, names[0]].join(' -> ')));
  return new DeadlockError(
    `"${plain(target.lifetime.name)}" can never finish: ${chain}. ${target.advice}`,
  );
}
