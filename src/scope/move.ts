import { Lifetime } from './lifetime.js';
import { toArray } from './list.js';

/** Hands everything that a lifetime owns to a plain scope, and returns that. */
export function move(from: Lifetime): Lifetime {
  // A plain scope goes as it is, with its place in its parent and the signal that it follows.
  if (from.kind === 'scope' && !from.job) return from;

  // Any other is closed by whatever runs it, so only its contents go. Until then they are lent back
  // to it, so that cancelling a task still reaches the signal that its work has read.
  const heir = new Lifetime('scope', from.name, from);
  for (const member of toArray(from.members).reverse()) {
    member.leave();
    member.parent = heir;
    member.join();
  }
  heir.inheritStack(from.stack);
  heir.controller = from.controller;
  heir.failures = from.failures;
  heir.committed = from.committed;
  from.stack = from.controller = from.failures = undefined;
  heir.lent = true;
  return heir.join();
}
