import { toArray } from '../../list.js';
import { close } from '../close/close.js';
import { moveOrder } from '../close/order.js';
import { decide, moveOutcome, reasonToRollBack } from '../close/outcome.js';
import type { Ending, Failure } from '../failure/ending.js';
import { enter, moveSignal } from '../run/cancellation.js';
import { Lifetime } from './lifetime.js';
import { handOver, holdBy, join } from './lists.js';

const heirs = new WeakMap<Lifetime, Lifetime>();

/** Where the contents of a lifetime are now, for what belongs to it but is in none of its lists yet. */
export function heirOf(lifetime: Lifetime): Lifetime {
  return heirs.get(lifetime) ?? lifetime;
}

/** Hands everything that a lifetime owns to a plain scope, and returns that. */
export function move(from: Lifetime): Lifetime {
  // A plain scope goes as it is, with its place in its parent and the signal that it follows.
  if (from.kind === 'scope' && !from.job) return holdBy(from, undefined);

  // Any other is closed by whatever runs it, so only its contents go. Until then they are its
  // guests, so that cancelling a task still reaches the signal that its work has read.
  const heir = new Lifetime('scope', from.name, from);
  for (const member of toArray(from.members).reverse()) {
    join(member, heir, member.place === 'guest' ? 'guest' : 'member');
  }
  handOver(from, heir);
  moveSignal(from, heir);
  moveOutcome(from, heir);
  moveOrder(from, heir);
  enter(heir, from, 'guest');
  heirs.set(from, heir);
  return heir;
}

/**
 * Closes a root, but of its stack only `oldest` and what is newer, if that is given. The rest goes to
 * a new root, which will not commit unless this one has.
 */
export function closeDownTo(
  root: Lifetime,
  oldest: Lifetime | undefined,
  outcome: Ending,
): Promise<{ rest: Lifetime; failure: Failure | undefined }> {
  const rest = new Lifetime('scope', root.label, undefined, root.settings);
  moveOrder(root, rest);
  if (oldest?.parent === root) handOver(root, rest, oldest);
  return new Promise((resolve) => {
    close(root, outcome, (failure) => {
      const reason = reasonToRollBack(root);
      if (reason) decide(rest, reason);
      resolve({ rest, failure });
    });
  });
}
