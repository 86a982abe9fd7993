import { toArray } from '../../list.js';
import type { ScopeSnapshot } from '../../types.js';
import { lifetimeIn, type Entry, type Lifetime } from '../tree/lifetime.js';
import { tracking, type Origin } from './origins.js';

export function snapshot(root: Lifetime): ScopeSnapshot {
  const top: ScopeSnapshot[] = [];
  const seen = new Set<Lifetime>();
  const pending = [{ entry: root as Entry, siblings: top, isCurrent: false }];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { entry, siblings, isCurrent } = next;
    const lifetime = lifetimeIn(entry);
    if (!lifetime || seen.has(lifetime)) {
      const state = isCurrent ? 'closing' : 'open';
      siblings.push({ name: entry.name, kind: 'cleanup', state, ...originOf(entry), children: [] });
      continue;
    }
    seen.add(lifetime);

    const isShown = lifetime.isNamed || lifetime === root;
    const children = isShown ? [] : siblings;
    const { name, kind } = lifetime;
    if (isShown)
      siblings.push({ name, kind, state: stateOf(lifetime), ...originOf(lifetime), children });
    const current = lifetime.closing?.current;
    const newestFirst = [toArray(lifetime.members), current ?? [], toArray(lifetime.stack)].flat();
    for (const inner of newestFirst) {
      pending.push({ entry: inner, siblings: children, isCurrent: inner === current });
    }
  }
  return top[0] as ScopeSnapshot;
}

function originOf(entry: Entry): Origin | undefined {
  return tracking.log?.originOf(entry);
}

function stateOf(lifetime: Lifetime): ScopeSnapshot['state'] {
  if (lifetime.phase === 'closed') return 'closed';
  if (!lifetime.isOpen) return 'closing';
  if (lifetime.supervisor) return lifetime.supervisor.state;
  if (lifetime.cancellation) return 'cancelled';
  if (lifetime.kind === 'task') return 'running';
  return lifetime.kind === 'resource' && lifetime.job ? 'starting' : 'open';
}
