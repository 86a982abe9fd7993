import { drawTree } from '../../draw.js';
import { defineHidden } from '../../errors/classes.js';
import { toArray } from '../../list.js';
import { inspect } from '../../symbols.js';
import type { ScopeSnapshot } from '../../types.js';
import { lifetimeIn, lifetimeKey, type Entry, type Lifetime } from '../tree/lifetime.js';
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

    const { name, kind, supervisor } = lifetime;
    let children = siblings;
    if (kind !== 'value' && (lifetime.isNamed || lifetime === root)) {
      children = [];
      siblings.push({ name, kind, state: stateOf(lifetime), ...originOf(lifetime), children });
    }
    // What a lazy is opening is shown in that lazy.
    const members = toArray(lifetime.members).filter(({ owner }) => owner === lifetime);
    const current = lifetime.closing?.current;
    const live = [supervisor?.openings?.() ?? [], members, current ?? []];
    const newestFirst = [...live, toArray(lifetime.stack)].flat();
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
  if (lifetime.supervisor?.state) return lifetime.supervisor.state;
  if (lifetime.cancellation) return 'cancelled';
  if (lifetime.kind === 'task') return 'running';
  return lifetime.kind === 'resource' && lifetime.job ? 'starting' : 'open';
}

/** Has `console.log` draw the tree of each instance of a class. */
export function printAsTree(prototype: { readonly [lifetimeKey]: Lifetime }): void {
  defineHidden(prototype, inspect, function (this: typeof prototype) {
    return drawTree(snapshot(this[lifetimeKey]));
  });
}
