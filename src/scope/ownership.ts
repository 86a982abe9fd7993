import { closedError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import { disposalOf, isOwned, type Cleanup } from './cleanup.js';
import { Job } from './job.js';
import { Lifetime, lifetimeOf } from './lifetime.js';
import { toArray } from './list.js';
import { REPORTER } from './task.js';

/** Takes charge of a disposable that a resource returned, unless something else already has. */
export function own(resource: Lifetime, value: object): void {
  const cleanup = disposalOf(value);
  if (!cleanup || isOwned(value) || encloses(lifetimeOf(value), resource)) return;
  if (resource.disposed) releaseLate(resource, cleanup);
  else cleanup.pushOnto(resource);
}

/** A resource that owned its own scope, or one above it, would wait for its own close. */
function encloses(outer: Lifetime | undefined, inner: Lifetime | undefined): boolean {
  if (!outer) return false;
  while (inner && inner !== outer) inner = inner.parent;
  return inner === outer;
}

/** Every value that a lifetime, or anything in it, will release. */
export function heldBy(root: Lifetime): Set<unknown> {
  const values = new Set<unknown>();
  const pending = [root];
  for (const lifetime of pending) {
    for (const entry of [...toArray(lifetime.stack), ...toArray(lifetime.members)]) {
      if (entry instanceof Lifetime) pending.push(entry);
      else values.add(entry.value);
    }
  }
  return values;
}

/** Runs, at once, a cleanup that came too late for its turn. A drain in progress waits for it. */
export function releaseLate(closed: Lifetime, cleanup: Cleanup): void {
  const task = new Lifetime('task', cleanup, closed);
  new Job(task, REPORTER).start(() => cleanup.run(closed));
  if (closed.phase === 'draining') task.join();
}

/** The error for using a closed lifetime. */
export function refusal(lifetime: Lifetime, action: string): Error {
  const state = lifetime.phase === 'closed' ? 'closed' : 'closing';
  // To a function that was given up on, this is just how its cancellation arrives.
  const options = lifetime.abandoned ? { cause: lifetime.cancellation?.reason } : undefined;
  return closedError(`Cannot ${action}: "${plain(lifetime.name)}" is ${state}.`, options);
}
