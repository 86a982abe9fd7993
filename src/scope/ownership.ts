import { isThenable } from '../errors/checks.js';
import { closedError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import { disposalOf, isOwned, type Cleanup } from './cleanup.js';
import { Job } from './job.js';
import { Lifetime, lifetimeOf } from './lifetime.js';
import { toArray } from './list.js';
import { print, report } from './report.js';
import { REPORTER } from './task.js';

/** Takes charge of a disposable that a resource returned, unless something else already has. */
export function own(resource: Lifetime, value: object): void {
  const lifetime = lifetimeOf(value);
  if (lifetime?.lent && lifetime.parent === resource && !resource.disposed) {
    // What the resource moved out and gave back is as much a part of it as before.
    lifetime.leave();
    lifetime.kind = 'resource';
    lifetime.takeTurn();
    return;
  }
  const cleanup = disposalOf(value);
  if (!cleanup || isOwned(value) || lifetime?.place || encloses(lifetime, resource)) return;
  if (resource.disposed) releaseLate(resource, cleanup);
  else cleanup.pushOnto(resource, true);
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
  // Unlike the other members it is not cancelled, so whatever it throws is a failure.
  if (closed.phase === 'draining') task.join().cancellation = undefined;
}

const refusing = new WeakSet<Lifetime>();

/**
 * Reports a task that came too late. A handler may well start a task of its own to deliver the
 * news, which comes too late as well: that goes to the console, or the two would go round for ever.
 */
export function refuseTask(owner: Lifetime, task: Lifetime): void {
  const error = refusal(owner, 'take on a task');
  const { onError } = owner.settings;
  if (!onError || refusing.has(owner)) return print(task, error);
  const done = (): void => void refusing.delete(owner);
  let handling: unknown;
  refusing.add(owner);
  report(task, error, (...args) => (handling = onError(...args)));
  if (isThenable(handling)) handling.then(done, done);
  else done();
}

/** The error for using a closed lifetime. */
export function refusal(lifetime: Lifetime, action: string): Error {
  const state = lifetime.phase === 'closed' ? 'closed' : 'closing';
  // To a function that was given up on, this is just how its cancellation arrives.
  const options = lifetime.abandoned ? { cause: lifetime.cancellation?.reason } : undefined;
  return closedError(`Cannot ${action}: "${plain(lifetime.name)}" is ${state}.`, options);
}
