// The ways to add a lifetime to the tree, for code outside the kernel.

import { catchUp, enter, follow, relieve } from '../run/cancellation.js';
import { Lifetime, type Kind, type Label, type Setup } from './lifetime.js';
import { leave, takeTurn } from './lists.js';

/** Makes a root, or with a parent, a member that is cancelled with it. */
export function openLifetime(kind: Kind, label: Label, parent?: Lifetime, setup?: Setup): Lifetime {
  const lifetime = new Lifetime(kind, label, parent, setup);
  if (parent) enter(lifetime, parent);
  if (setup?.signal) follow(lifetime, setup.signal);
  return lifetime;
}

/** Makes a member wait for its turn on top of its parent's stack, as an open resource does. */
export function rest(lifetime: Lifetime): Lifetime {
  const { parent } = lifetime;
  if (!parent || !lifetime.isOpen) return lifetime;
  takeTurn(lifetime, parent);
  relieve(lifetime);
  parent.order?.disturb();
  return lifetime;
}

/** Makes a lifetime that rests a member again, so that its parent's close waits for it first. */
export function rouse(lifetime: Lifetime): void {
  if (!lifetime.parent) return;
  if (lifetime.place === 'stack') {
    leave(lifetime);
    enter(lifetime, lifetime.parent);
  } else if (lifetime.pressure && lifetime.isOpen) {
    // That was meant for an earlier opening, and work with a grace may have come since.
    relieve(lifetime);
    catchUp(lifetime);
  }
}

/** Makes a lifetime on top of its parent's stack. */
export function stackLifetime(
  kind: Kind,
  label: Label,
  parent: Lifetime | undefined,
  setup?: Setup,
): Lifetime {
  return rest(new Lifetime(kind, label, parent, setup));
}

/** Makes a lifetime that is in no list, to stand for the source of a report. */
export function sourceIn(parent: Lifetime | undefined, label: Label): Lifetime {
  return new Lifetime('task', label, parent);
}
