/** As much of a lifetime as its path is made from. */
export interface Place {
  readonly name: string;
  readonly isNamed: boolean;
  readonly parent: Place | undefined;
  readonly path: string;
}

// Remembered, so that naming every level of a deep tree takes linear time.
const paths = new WeakMap<Place, string>();

export function pathOf(lifetime: Place): string {
  const unknown: Place[] = [];
  let above: Place | undefined = lifetime;
  for (; above && !paths.has(above); above = above.parent) unknown.push(above);
  let path = (above && paths.get(above)) ?? '';
  for (const next of unknown.reverse()) {
    if (next.isNamed) path = path ? `${path}/${next.name}` : next.name;
    paths.set(next, path);
  }
  return path;
}
