import type { Graph } from './graph.js';

/** A flowchart with an arrow from each service to each one that it needs. */
export function toMermaid(graph: Graph): string {
  const ids = new Map(Array.from(graph.keys(), (service, index) => [service, `s${index}`]));
  const nodes = Array.from(ids, ([{ name }, id]) => `  ${id}["${escape(name)}"]`);
  const edges = [...graph].flatMap(([service, { needs }]) =>
    Array.from(
      new Set(Object.values(needs)),
      (need) => `  ${ids.get(service)} --> ${ids.get(need)}`,
    ),
  );
  return ['flowchart TD', ...nodes, ...edges].join('\n');
}

/** Turns whatever Mermaid, Markdown or HTML could take for syntax into a character reference. */
function escape(name: string): string {
  return name.replace(/[^\p{L}\p{N} .-]/gu, (character) => `#${character.codePointAt(0)};`);
}
