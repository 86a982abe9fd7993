import { toArray } from '../../list.js';
import { moveOrder } from '../close/order.js';
import { moveOutcome } from '../close/outcome.js';
import { enter, moveSignal } from '../run/cancellation.js';
import { Lifetime } from './lifetime.js';
import { bequeath, disown, join, leave } from './lists.js';

/** Hands everything that a lifetime owns to a plain scope, and returns that. */
export function move(from: Lifetime): Lifetime {
  // A plain scope goes as it is, with its place in its parent and the signal that it follows.
  if (from.kind === 'scope' && !from.job) return disown(from);

  // Any other is closed by whatever runs it, so only its contents go. Until then they are its
  // guests, so that cancelling a task still reaches the signal that its work has read.
  const heir = new Lifetime('scope', from.name, from);
  for (const member of toArray(from.members).reverse()) {
    const place = member.place === 'guest' ? 'guest' : 'member';
    leave(member);
    join(member, heir, place);
  }
  bequeath(from, heir);
  moveSignal(from, heir);
  moveOutcome(from, heir);
  moveOrder(from, heir);
  enter(heir, from, 'guest');
  return heir;
}

/** Takes what is older than `resource` out of its owner, and returns a new root that holds it. */
export function splitOff(from: Lifetime, resource: Lifetime | undefined): Lifetime {
  const rest = new Lifetime('scope', from.label, undefined, from.settings);
  moveOrder(from, rest);
  if (resource?.parent === from) bequeath(from, rest, resource);
  return rest;
}
