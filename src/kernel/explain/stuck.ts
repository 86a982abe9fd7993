// Finds what holds up a wait, and says so.

import { TimeoutError } from '../../errors/classes.js';
import { notice } from '../../errors/console.js';
import { list, plain } from '../../errors/text.js';
import { toArray } from '../../list.js';
import { NOTICE_AFTER } from '../../time/timer.js';
import { closedBy, enclosingScope, Lifetime, lifetimeIn, type Entry } from '../tree/lifetime.js';
import { CloseOf } from './targets.js';
import { ask } from './wait.js';
import { waitsOf } from './wait-graph.js';

/**
 * A task, an opening or a cleanup that has not finished, and waits for nothing else in the tree.
 */
export interface Stuck {
  readonly entry: Entry;
  readonly path: string;
  /** The innermost close that waits for it. */
  readonly waiter: Lifetime | undefined;
}

/** Lets {@link stuckIn} see through the waits of what is under way in a lifetime. */
export function lookInto(lifetime: Lifetime): Promise<void> {
  return ask([new CloseOf(lifetime)]);
}

/** Finds the innermost things that keep a lifetime's work or close from finishing. */
export function stuckIn(root: Lifetime): Stuck[] {
  const stuck: Stuck[] = [];
  const seen = new Set<Lifetime>();
  const pending: Stuck[] = [{ entry: root, path: root.path, waiter: undefined }];
  for (const here of pending) {
    const { entry, path } = here;
    const lifetime = lifetimeIn(entry);
    const inner = lifetime && !seen.has(lifetime) ? awaitedBy(lifetime) : [];
    if (lifetime) seen.add(lifetime);
    const holders = lifetime?.closing ? [...(lifetime.supervisor?.holders?.() ?? [])] : [];
    for (const holder of holders) {
      const lease = `${enclosingScope(holder).path} (leasing "${lifetime?.name}")`;
      stuck.push({ entry: holder, path: lease, waiter: lifetime });
    }
    if (holders.length > 0) continue;
    for (const next of inner) {
      const isUnnamed = next instanceof Lifetime && !next.isNamed;
      pending.push({
        entry: next,
        path: isUnnamed ? path : `${path}/${(lifetimeIn(next) ?? next).name}`,
        waiter: lifetime?.closing ? lifetime : here.waiter,
      });
    }
    if (inner.length > 0) continue;

    const part = lifetime?.part;
    stuck.push(part ? { ...here, path: `${path}/${part}` } : here);
    // It may wait for something in another part of the tree, or in another tree.
    for (const { target } of waitsOf(lifetime ? lifetime.job : here.waiter?.closing)) {
      const other = target.lifetime;
      if (!seen.has(other)) pending.push({ entry: other, path: other.path, waiter: undefined });
    }
  }
  return stuck;
}

function awaitedBy(lifetime: Lifetime): Entry[] {
  if (lifetime.closing?.current) return [lifetime.closing.current];
  const members = toArray(lifetime.members).reverse();
  // A host's other services are at work, but only because their turn to stop has not come.
  if (lifetime.kind === 'host') return members.filter(({ closing }) => closing);
  return members.filter(
    (member) => member.job ?? member.closing ?? (member.busy || member.inFlight),
  );
}

/** Whether a caller of the lifetime now waits for a function, and whether for a cleanup. */
export function holdUpsOf(root: Lifetime): { hasFunction: boolean; hasCleanup: boolean } {
  const found = { hasFunction: false, hasCleanup: false };
  const reached = new Set([root]);
  for (const lifetime of reached) {
    found.hasFunction ||= lifetime.job?.holdsUpCaller === true;
    for (const entry of awaitedBy(lifetime)) {
      const inner = closedBy(entry);
      if (inner) reached.add(inner);
      if (inner?.isOpen !== false && !(entry instanceof Lifetime)) found.hasCleanup = true;
    }
  }
  return found;
}

export function pathsOf(stuck: readonly Stuck[]): string[] {
  return [...new Set(stuck.map(({ path }) => path))];
}

export function overrunError(lifetime: Lifetime, stuck: readonly string[]): Error {
  let outermost = lifetime;
  while (outermost.parent?.closing || outermost.parent?.kind === 'host') {
    outermost = outermost.parent;
  }
  return new TimeoutError(
    `${plain(list(stuck))} did not finish within ${lifetime.settings.closeTimeout} ms ` +
      `while "${plain(outermost.name)}" was closing. The other cleanups ran.`,
  );
}

/** Several closes can wait for one culprit, which is still named only once. */
const named = new WeakSet<object>();

export async function explainSlowClose(lifetime: Lifetime): Promise<void> {
  await lookInto(lifetime);
  const stuck = lifetime.closing ? stuckIn(lifetime).filter(({ entry }) => !named.has(entry)) : [];
  if (stuck.length === 0) return;
  for (const { entry } of stuck) named.add(entry);
  notice(
    `"${plain(lifetime.name)}" has been closing for ${NOTICE_AFTER / 1000} s, and still ` +
      `waits for ${plain(list(pathsOf(stuck)))}. A task or cleanup that awaits the close of its ` +
      'own scope waits on itself: call scope.cancel() there instead. Set closeTimeout to bound ' +
      'this wait.',
  );
}
