import { toArray } from '../../list.js';
import { takeFailures } from '../close/outcome.js';
import { report } from '../failure/report.js';
import { Lifetime } from '../tree/lifetime.js';
import { leave } from '../tree/lists.js';

/**
 * Takes a lifetime out of the tree, when nothing that it has begun to await will ever go on. An
 * opening is rolled back. A close that is under way cannot end, so its failures so far are reported.
 */
export function writeOff(root: Lifetime): void {
  root.job?.willBeGivenUp();
  root.job?.abandon();
  leave(root);
  const pending = [root];
  for (const lifetime of pending) {
    const failure = takeFailures(lifetime);
    if (failure) report(lifetime, failure.error);
    const current = lifetime.closing?.current;
    if (current instanceof Lifetime) pending.push(current);
    for (const member of toArray(lifetime.members)) pending.push(member);
  }
}
