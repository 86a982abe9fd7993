// The things in the tree that a caller can wait for.

import { toArray } from '../../list.js';
import { closedBy, enclosingScope, type Activity, type Lifetime } from '../tree/lifetime.js';
import type { Target } from './wait-graph.js';

// A look at a huge tree must not stall the event loop. The rest comes into view as this part ends.
const MOST_VISITED = 10_000;

type Blockers = Iterable<readonly [Activity, Lifetime]>;

function* activitiesOf(lifetime: Lifetime): Blockers {
  const { job, closing } = lifetime;
  if (job?.isRunning) yield [job, lifetime];
  if (closing) yield [closing, lifetime];
}

/** What must end before a scope's leases can. A service's `run` is a task of its supervision. */
function* activitiesHolding(scope: Lifetime): Blockers {
  yield* activitiesOf(scope);
  if (scope.kind !== 'service') return;
  for (const member of toArray(scope.members)) {
    yield* activitiesOf(member);
    if (member.kind === 'task') for (const run of toArray(member.members)) yield* activitiesOf(run);
  }
}

/**
 * Every function and cleanup that is under way in `roots`, or in anything that they close.
 *
 * @param holders - Those of leases that must end too, which they do only after their own functions.
 */
export function* activitiesIn(
  roots: Iterable<Lifetime>,
  holders: Iterable<Lifetime> = [],
): Blockers {
  for (const holder of holders) yield* activitiesHolding(enclosingScope(holder));
  const reached = new Set(roots);
  let visited = 0;
  for (const lifetime of reached) {
    yield* activitiesOf(lifetime);
    if (lifetime.closing) yield* activitiesIn([], lifetime.supervisor?.holders?.());
    const current = closedBy(lifetime.closing?.current);
    if (current) reached.add(current);
    for (const list of [lifetime.members, lifetime.stack]) {
      for (
        let entry = list;
        entry && visited++ < MOST_VISITED;
        entry = entry.older as typeof list
      ) {
        const inner = closedBy(entry);
        if (inner && inner.place !== 'guest') reached.add(inner);
      }
    }
  }
}

/** The end of a lifetime's close. */
export class CloseOf implements Target {
  readonly lifetime: Lifetime;

  constructor(lifetime: Lifetime) {
    this.lifetime = lifetime;
  }

  get advice(): string {
    return 'The close goes on. From inside, call cancel(), or start the close without awaiting it.';
  }

  *blockers(): Blockers {
    // A function may close its own scope: that close does not wait for it.
    for (const blocker of activitiesIn([this.lifetime])) {
      if (blocker[0] !== this.lifetime.job) yield blocker;
    }
  }
}

/** The moment at which a scope and its children have no tasks. */
export function idlenessOf(lifetime: Lifetime): Target {
  return {
    lifetime,
    advice: 'A task cannot await idle() on a scope above it.',
    blockers() {
      const tasks = [];
      const scopes = [lifetime];
      for (const scope of scopes) {
        for (const member of toArray(scope.members, MOST_VISITED - tasks.length)) {
          if (member.kind === 'task') tasks.push(member);
          else if (member.kind === 'scope' && member.busy > 0) scopes.push(member);
        }
      }
      return activitiesIn(tasks);
    },
  };
}
