// Who releases a disposable that a resource returns: the resource, unless another holds it.

import { asyncDispose, isDisposable } from '../../symbols.js';
import { wasReleasedUnder } from '../run/abandoned.js';
import { encloses, lifetimeOf, type Lifetime } from '../tree/lifetime.js';
import { push, takeTurn } from '../tree/lists.js';
import { nextSerial } from '../tree/serial.js';
import { Cleanup, type Releaser } from './cleanup.js';
import { registry } from './holds.js';
import { releaseLate } from './register.js';

/** For a lazy of a scope, whose bare disposal would commit whatever the outcome. */
class LazyDisposal extends Cleanup {
  constructor(lazy: AsyncDisposable) {
    super('asyncDispose', lazy[asyncDispose], lazy);
  }

  override run(releaser: Releaser): unknown {
    releaser.include(lifetimeOf(this.value) as Lifetime);
    return super.run(releaser);
  }
}

/** Takes charge of what a resource returned, if that is the resource's to release. */
export function claim(resource: Lifetime, value: unknown): void {
  if (!isDisposable(value) || registry().count(value, 0) > 0 || isBorrowed(value, resource)) return;
  if (!resource.isOpen && wasReleasedUnder(resource, value)) return;
  const lifetime = lifetimeOf(value);
  if (lifetime?.place === 'guest' && resource.isOpen && !encloses(lifetime, resource)) {
    // What was moved out and given back is as much a part of the resource as before.
    return takeTurn(lifetime, resource);
  }
  if (lifetime && !isUnclaimed(lifetime, resource)) return;
  const isOfScope = lifetime?.kind === 'lazy' && lifetime.parent;
  const cleanup = isOfScope ? new LazyDisposal(value as AsyncDisposable) : Cleanup.disposing(value);
  if (!cleanup) return;
  if (!resource.isOpen) releaseLate(resource, cleanup);
  else push(resource, cleanup);
}

/**
 * Marks the value of a lazy, service or pool, which no borrower may release: not even once its owner
 * has, since a borrower cannot know that.
 *
 * @returns What to call when its owner begins to release it.
 */
export function share(value: unknown): (() => void) | undefined {
  if (!isDisposable(value)) return undefined;
  const { shared } = registry();
  shared.set(value, Infinity);
  return () => void shared.set(value, nextSerial());
}

function isBorrowed(value: object, resource: Lifetime): boolean {
  const sharedUntil = registry().shared.get(value);
  if (sharedUntil === undefined) return false;
  // An owner of shared values can open the same object again, as with a client that reconnects.
  const kind = resource.parent?.kind;
  return (kind !== 'value' && kind !== 'service') || sharedUntil > resource.serial;
}

/** A child or lazy that is older than the resource is only borrowed from its parent. */
function isUnclaimed(lifetime: Lifetime, resource: Lifetime): boolean {
  if (lifetime.place && lifetime.place !== 'guest') {
    const isMadeByIt = lifetime.serial > resource.serial && !lifetime.job;
    return isMadeByIt && lifetime.kind !== 'resource' && !encloses(resource, lifetime);
  }
  // A resource that owned its own scope, or one above it, would wait for its own close.
  return !encloses(lifetime, resource);
}
