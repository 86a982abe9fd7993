// The ways to add a lifetime to the tree, for code outside the kernel.

import { enter, follow } from '../run/cancellation.js';
import { Lifetime, type Kind, type Label, type Setup } from './lifetime.js';
import { takeTurn } from './lists.js';

/** Makes a root, or with a parent, a member that is cancelled with it. */
export function openLifetime(kind: Kind, label: Label, parent?: Lifetime, setup?: Setup): Lifetime {
  const lifetime = new Lifetime(kind, label, parent, setup);
  if (parent) enter(lifetime, parent);
  if (setup?.signal) follow(lifetime, setup.signal);
  return lifetime;
}

/** Makes a lifetime on top of its parent's stack. */
export function stackLifetime(
  kind: Kind,
  label: Label,
  parent: Lifetime | undefined,
  setup?: Setup,
): Lifetime {
  const lifetime = new Lifetime(kind, label, parent, setup);
  if (parent) takeTurn(lifetime, parent);
  return lifetime;
}

/** Makes a lifetime that has a path beneath `parent`, but is in none of its lists. */
export function sourceIn(parent: Lifetime | undefined, label: Label): Lifetime {
  return new Lifetime('task', label, parent);
}
