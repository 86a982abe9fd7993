import { TimeoutError } from '../errors/classes.js';
import { list, plain } from '../errors/text.js';
import { NOTICE_AFTER } from '../time/timer.js';
import type { Cleanup } from './cleanup.js';
import { Lifetime, lifetimeIn } from './lifetime.js';
import { toArray } from './list.js';

/**
 * A task, an opening or a cleanup that has not finished, and waits for nothing else in the tree.
 */
export interface Stuck {
  readonly entry: Lifetime | Cleanup;
  readonly path: string;
  /** The innermost close that waits for it. */
  readonly waiter: Lifetime | undefined;
}

/** Finds the innermost things that keep a lifetime's work or close from finishing. */
export function stuckIn(root: Lifetime): Stuck[] {
  const stuck: Stuck[] = [];
  const seen = new Set<Lifetime>();
  const pending: Stuck[] = [{ entry: root, path: root.path, waiter: undefined }];
  for (const here of pending) {
    const { entry } = here;
    const lifetime = lifetimeIn(entry);
    const inner = lifetime && !seen.has(lifetime) ? awaitedBy(lifetime) : [];
    if (!lifetime || inner.length === 0) {
      stuck.push(here);
      continue;
    }
    seen.add(lifetime);
    for (const next of inner) {
      const isUnnamed = next instanceof Lifetime && next.label === undefined;
      const path = isUnnamed ? here.path : `${here.path}/${(lifetimeIn(next) ?? next).name}`;
      pending.push({ entry: next, path, waiter: lifetime.closing ? lifetime : here.waiter });
    }
  }
  return stuck;
}

function awaitedBy(lifetime: Lifetime): (Lifetime | Cleanup)[] {
  if (lifetime.closing?.current) return [lifetime.closing.current];
  const members = toArray(lifetime.members).reverse();
  // A host's other services are at work, but only because their turn to stop has not come.
  if (lifetime.kind === 'host') return members.filter(({ closing }) => closing);
  return members.filter(
    (member) => member.job ?? member.closing ?? member.busy + member.inFlight > 0,
  );
}

export function listPaths(stuck: readonly Stuck[]): string {
  return plain(list(stuck.map(({ path }) => path)));
}

/**
 * Ends an overrun drain. Work that still runs is abandoned, and what it registered is released. A
 * member that is closing on a deadline no longer than this one is left to enforce it.
 */
export function giveUpOnMembers(
  root: Lifetime,
  explain: (stuck: readonly string[]) => Error,
): void {
  const overdue: Lifetime[] = [];
  const pending = toArray(root.members).reverse();
  for (const member of pending) {
    if (!member.closing) {
      if (member.job) overdue.push(member);
      for (const inner of toArray(member.members).reverse()) pending.push(inner);
    } else if (member.settings.closeTimeout > root.settings.closeTimeout) {
      overdue.push(member);
    }
  }
  if (overdue.length === 0) return;

  const all = new Set<Lifetime | undefined>(overdue);
  const outermost = overdue.filter(({ parent }) => !all.has(parent));
  const error = explain([...new Set(outermost.flatMap(stuckIn).map(({ path }) => path))]);
  root.addFailure({ error });
  // Refusing new tasks from here on ends a chain of tasks that each start the next.
  root.phase = 'releasing';
  for (const member of overdue.reverse()) {
    member.setback ??= { error };
    if (member.closing) member.leave();
    else member.job?.abandon();
  }
}

export function overrunError(lifetime: Lifetime, stuck: readonly string[]): Error {
  let outermost = lifetime;
  while (outermost.parent?.closing || outermost.parent?.kind === 'host')
    outermost = outermost.parent;
  return new TimeoutError(
    `${plain(list(stuck))} did not finish within ${lifetime.settings.closeTimeout} ms ` +
      `while "${plain(outermost.name)}" was closing. The other cleanups ran.`,
  );
}

/** Several closes can wait for one culprit, which is still named only once. */
const named = new WeakSet<object>();

export function printNotice(lifetime: Lifetime): void {
  const stuck = stuckIn(lifetime).filter(({ entry }) => !named.has(entry));
  if (stuck.length === 0) return;
  for (const { entry } of stuck) named.add(entry);
  console.error(
    `[tenure] "${plain(lifetime.name)}" has been closing for ${NOTICE_AFTER / 1000} s, and still ` +
      `waits for ${listPaths(stuck)}. A task or cleanup that awaits the close of its own scope ` +
      'waits on itself: call scope.cancel() there instead. Set closeTimeout to bound this wait.',
  );
}
