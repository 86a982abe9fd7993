// Who holds a lease.

import { checkScope } from '../errors/checks.js';
import {
  afterAbandoned,
  closeAsync,
  enclosingScope,
  hasStrays,
  lifetimeKey,
  lifetimeOf,
  noteAbandoned,
  openLifetime,
  refusal,
  sourceIn,
  type Lifetime,
} from '../kernel/index.js';
import type { Scope } from '../scope/scope.js';
import type { Countdown } from '../time/countdown.js';

/** A value whose factory took a lease. It may be of another copy of the library. */
export interface Dependent {
  invalidate(): void;
  expireWith(age: Countdown): void;
}

type ValueLabel = ({ name: string } | { part: '' }) & { tenureValue: Dependent | undefined };

/** A label for the resource of a value, which leads back to that value. */
export function labelFor(name: string | undefined, tenureValue: Dependent | undefined): ValueLabel {
  return name ? { name, tenureValue } : { part: '', tenureValue };
}

/** The value of a lazy, map or pool that holds for its whole life what `holder` holds. */
export function valueBehind(holder: Lifetime | undefined): Dependent | undefined {
  for (; holder && closesWithParent(holder); holder = holder.parent) {
    const value = (holder.label as ValueLabel | undefined)?.tenureValue;
    if (value) return value;
  }
  return undefined;
}

/** A resource, or a scope that was moved out of one, as a factory does to return it. */
function closesWithParent({ kind, place }: Lifetime): boolean {
  return kind === 'resource' || (kind === 'scope' && place !== 'member');
}

/** The lifetime that is to hold a lease for a scope. */
export function holderFor(scope: Scope): Lifetime {
  const own = lifetimeOf(scope);
  return own && !own.supervisor ? own : standInFor(scope);
}

/** Why `holder` cannot take a lease, if it cannot. */
export function refuseHolder(holder: Lifetime): Promise<never> | undefined {
  if (!holder.isOpen) return Promise.reject(refusal(holder, 'take a lease'));
  return holder.cancellation && Promise.reject(holder.cancellation.reason);
}

/** A scope of another copy of the library gets a resource for each lease, which it closes in turn. */
function standInFor(scope: Scope): Lifetime {
  checkScope('scope', scope);
  const foreign = scope[lifetimeKey];
  const holder = openLifetime(
    'resource',
    labelFor('', valueBehind(foreign)),
    mirror(enclosingScope(foreign)),
    { signal: scope.signal },
  );
  const end = (): Promise<void> => {
    if (!hasStrays(foreign)) return closeAsync(holder);
    const endAbandoned = noteAbandoned(holder);
    const closing = closeAsync(holder);
    afterAbandoned(foreign, () => void closing.then(endAbandoned, endAbandoned));
    return closing;
  };
  if (!scope.disposed) scope.defer(end);
  return holder;
}

const mirrors = new WeakMap<Lifetime, Lifetime>();

/** Gives a lifetime of another copy a place and a path in this one. */
function mirror(foreign: Lifetime): Lifetime {
  const { parent, isNamed, name } = foreign;
  const own =
    mirrors.get(foreign) ?? sourceIn(parent && mirror(parent), isNamed ? name : undefined);
  mirrors.set(foreign, own);
  return own;
}
