import { plain, shorten } from '../errors/text.js';
import type { Lifetime } from './lifetime.js';

// Remembered, so that naming every level of a deep tree takes linear time.
const paths = new WeakMap<Lifetime, string>();

/** The names from the root down, as in `app/request/audit`. */
export function pathOf(lifetime: Lifetime): string {
  const unknown: Lifetime[] = [];
  let above: Lifetime | undefined = lifetime;
  for (; above && !paths.has(above); above = above.parent) unknown.push(above);
  let path = (above && paths.get(above)) ?? '';
  for (const next of unknown.reverse()) {
    if (next.isNamed) path = path ? `${path}/${next.name}` : next.name;
    paths.set(next, path);
  }
  return path;
}

/** The path, made fit for one line of a message. */
export function printablePath(lifetime: Lifetime): string {
  return plain(shorten(pathOf(lifetime)));
}
