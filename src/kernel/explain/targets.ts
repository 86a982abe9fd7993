// What a caller can wait for, and which of the users' code holds that up.

import { toArray } from '../../list.js';
import { awaitedBy } from '../run/hold-ups.js';
import { holdersBehind } from '../tree/holders.js';
import { closedBy, enclosingScope, type Activity, type Lifetime } from '../tree/lifetime.js';
import { entriesIn } from '../tree/lists.js';

/** Something that callers wait for: a close, an opening, or the end of a scope's tasks. */
export interface Target {
  readonly lifetime: Lifetime;
  /** Whether a cycle through it is a deadlock at once. A close may be one side of a short race. */
  readonly isUrgent?: boolean;
  /** Ends the message of a deadlock. */
  readonly advice: string;
  /** The lifetimes that must close, or finish opening, before it can happen. */
  waitsFor(): Lifetime[];
}

// A look at a huge tree must not stall the event loop. The rest comes into view as this part ends.
const MOST_VISITED = 10_000;

/** Functions and cleanups that are under way, each with the lifetime that it runs in. */
type Blockers = Iterable<readonly [Activity, Lifetime]>;

/** What must end before a target can happen. */
export function* blockersOf(target: Target): Blockers {
  const closing: Lifetime[] = [];
  for (const root of target.waitsFor()) {
    if (root.kind !== 'value' || !root.isOpen || root.place === 'stack') closing.push(root);
    else {
      // An opening waits for its function, or for its rollback, but for none of its tasks.
      for (const each of toArray(root.members)) {
        if (each.closing) closing.push(each);
        else yield* activitiesOf(each);
      }
    }
  }
  for (const root of closing) {
    // A function may close its own scope: that close does not wait for it.
    for (const blocker of activitiesOf(root)) if (blocker[0] !== target.lifetime.job) yield blocker;
    yield* activitiesHolding(root);
  }
  let visited = 0;
  for (const entry of entriesIn(closing)) {
    if (visited++ === MOST_VISITED) return;
    const inner = closedBy(entry);
    if (inner) yield* activitiesOf(inner);
    if (inner?.closing) yield* activitiesHolding(inner);
  }
}

function* activitiesOf(lifetime: Lifetime): Blockers {
  const { job, closing } = lifetime;
  if (job?.isRunning) yield [job, lifetime];
  if (closing) yield [closing, lifetime];
}

/** What must end before the leases on a value, or on all the values of a lender, can. */
function* activitiesHolding(leased: Lifetime): Blockers {
  for (const holder of holdersBehind([leased]).holders) {
    const scope = enclosingScope(holder);
    // A close comes to a lease only when it is done with what it is closing now.
    const ahead = new Set([scope]);
    for (const each of ahead) {
      yield* activitiesOf(each);
      if (!scope.closing) break;
      for (const inner of awaitedBy(each).map(closedBy)) if (inner) ahead.add(inner);
    }
    if (scope.kind !== 'service') continue;
    // A service's `run` is a task of its supervision.
    for (const member of toArray(scope.members)) {
      yield* activitiesOf(member);
      if (member.kind === 'task')
        for (const run of toArray(member.members)) yield* activitiesOf(run);
    }
  }
}

/** The end of a lifetime's close. */
export function closeOf(lifetime: Lifetime): Target {
  const advice =
    'The close goes on. From inside, call cancel(), or start the close without awaiting it.';
  return { lifetime, advice, waitsFor: () => [lifetime] };
}

/** The moment at which a scope and its children have no tasks. */
export function idlenessOf(lifetime: Lifetime): Target {
  return {
    lifetime,
    advice: 'A task cannot await idle() on a scope above it.',
    waitsFor() {
      const tasks = [];
      const scopes = [lifetime];
      for (const scope of scopes) {
        for (const member of toArray(scope.members, MOST_VISITED - tasks.length)) {
          if (member.kind === 'task') tasks.push(member);
          else if (member.kind === 'scope' && member.busy > 0) scopes.push(member);
        }
      }
      return tasks;
    },
  };
}
