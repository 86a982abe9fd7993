/** As much of a lifetime as its path is made from. */
export interface Named {
  readonly name: string;
  readonly isNamed: boolean;
  readonly parent: Named | undefined;
  readonly path: string;
}

// Remembered, so that naming every level of a deep tree takes linear time.
const paths = new WeakMap<Named, string>();

export function pathOf(lifetime: Named): string {
  const unknown: Named[] = [];
  let above: Named | undefined = lifetime;
  for (; above && !paths.has(above); above = above.parent) unknown.push(above);
  let path = (above && paths.get(above)) ?? '';
  for (const next of unknown.reverse()) {
    if (next.isNamed) path = path ? `${path}/${next.name}` : next.name;
    paths.set(next, path);
  }
  return path;
}
