// Finds what holds up a wait, and says so.

import { TimeoutError } from '../../errors/classes.js';
import { notice } from '../../errors/console.js';
import { list, plain } from '../../errors/text.js';
import { NOTICE_AFTER } from '../../time/timer.js';
import { awaitedBy } from '../run/hold-ups.js';
import { enclosingScope, Lifetime, lifetimeIn, type Entry } from '../tree/lifetime.js';
import { closeOf } from './targets.js';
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
  return ask([closeOf(lifetime)]);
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
    const holders = (lifetime?.closing && lifetime.supervisor?.holders?.()) ?? [];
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

export function pathsOf(stuck: readonly Stuck[]): string[] {
  return [...new Set(stuck.map(({ path }) => path))];
}

/** What a lifetime waits for, fit for a message. */
export function describeStuck(lifetime: Lifetime): string {
  return plain(list(pathsOf(stuckIn(lifetime))));
}

export function overrunError(lifetime: Lifetime, stuck: readonly string[]): Error {
  let outermost = lifetime;
  while (outermost.parent?.closing || outermost.parent?.kind === 'host') {
    outermost = outermost.parent;
  }
  return new TimeoutError(
    `${plain(list(stuck))} did not finish within ${lifetime.closeTimeout} ms ` +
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
  // A lease is the holder's to end, and no option of the lender would cut it short.
  const advice = lifetime.supervisor?.holders?.().length
    ? 'A lease lasts until the scope that took it closes.'
    : 'A task or cleanup that awaits the close of its own scope waits on itself: call ' +
      'scope.cancel() there instead. Set closeTimeout to bound this wait.';
  notice(
    `"${plain(lifetime.name)}" has been closing for ${NOTICE_AFTER / 1000} s, and still waits ` +
      `for ${plain(list(pathsOf(stuck)))}. ${advice}`,
  );
}

/** @param otherwise - What a value waits for, if that is nothing in the tree. */
export async function explainSlowOpening(value: Lifetime, otherwise: string): Promise<void> {
  await lookInto(value);
  const opening = value.members;
  if (!opening?.job || !value.isOpen) return;
  const lazies = Array.from(waitsOf(opening.job), ({ target }) => `"${target.lifetime.name}"`);
  const inside = pathsOf(stuckIn(opening)).filter((path) => path.startsWith(`${opening.path}/`));
  notice(
    `${plain(opening.path)} has been starting for ${NOTICE_AFTER / 1000} s, and still waits for ` +
      `${plain(list([...new Set(lazies), ...inside])) || otherwise}. Give it a timeout to bound ` +
      'this wait.',
  );
}
