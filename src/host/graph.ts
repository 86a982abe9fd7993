import { badArgument, checkFunction, mismatch } from '../errors/checks.js';
import { plain } from '../errors/text.js';
import type { Resource } from '../scope/types.js';
import { definitionOf, type Definition, type Service } from './service.js';

/** Every service of a host, each after all that it needs. */
export type Graph = ReadonlyMap<Service, Definition>;

/** Follows the needs of `roots`, and applies the overrides. */
export function buildGraph(roots: unknown, overrides: readonly unknown[] = []): Graph {
  if (!Array.isArray(roots)) throw mismatch('services', 'an array of services', roots);
  const graph = new Map<Service, Definition>();
  const names = new Set<string>();
  const expanded = new Set<Service>();
  for (const [index, root] of roots.entries()) definitionOf(`services[${index}]`, root);

  // A depth-first walk with a stack of its own, since a chain can be longer than the call stack.
  const pending = [...(roots as Service[])].reverse();
  for (let next = pending.at(-1); next; next = pending.at(-1)) {
    const definition = definitionOf('service', next);
    if (!expanded.has(next)) {
      expanded.add(next);
      for (const need of Object.values(definition.needs).reverse()) pending.push(need);
      continue;
    }
    pending.pop();
    if (graph.has(next)) continue;
    if (names.has(next.name)) {
      throw badArgument(`Two different services are named "${plain(next.name)}". Rename one.`);
    }
    names.add(next.name);
    graph.set(next, definition);
  }

  applyOverrides(graph, overrides);
  return graph;
}

export function checkOverrides(what: string, value: unknown): void {
  if (!Array.isArray(value)) throw mismatch(what, 'an array of [service, resource] pairs', value);
}

function applyOverrides(graph: Map<Service, Definition>, overrides: readonly unknown[]): void {
  const done = new Set<Service>();
  for (const [index, pair] of overrides.entries()) {
    const what = `overrides[${index}]`;
    if (!Array.isArray(pair)) throw mismatch(what, 'a [service, resource] pair', pair);
    const [target, resource] = pair as [Service, Resource<unknown>];
    const definition = definitionOf(`${what}[0]`, target);
    checkFunction(`${what}[1]`, resource);
    if (!graph.has(target)) throw notInGraph(target);
    if (done.has(target)) throw badArgument(`"${plain(target.name)}" is overridden twice.`);
    done.add(target);
    graph.set(target, { ...definition, start: (scope) => resource(scope) });
  }
}

export function notInGraph({ name }: Service): Error {
  return badArgument(
    `"${plain(name)}" is not a service of this host: it is neither listed nor needed by one that is.`,
  );
}
