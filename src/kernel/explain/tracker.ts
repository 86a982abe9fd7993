import { drawTree } from '../../draw.js';
import { limitStacks, now } from '../../platform.js';
import { dispose, disposeKeys, inspect } from '../../symbols.js';
import type { ScopeSnapshot, ScopeTracker } from '../../types.js';
import { Lifetime } from '../tree/lifetime.js';
import { tracking, type Origin, type OriginLog } from './origins.js';
import { snapshot } from './snapshot.js';

const MOST_FRAMES = 40;
const OWNERS = new Set(['scope', 'lazy', 'pool', 'host']);

/** What each tracker has seen made, that may be left with no owner. */
const watched = new Set<Set<Lifetime>>();

class Log implements OriginLog {
  readonly #entries = new WeakMap<object, { readonly at: number; readonly trace: Error }>();
  #untilSweep = 0;

  note(thing: object): void {
    const { stackTraceLimit } = Error;
    limitStacks(MOST_FRAMES);
    this.#entries.set(thing, { at: now(), trace: new Error() });
    limitStacks(stackTraceLimit);
    if (!(thing instanceof Lifetime) || !OWNERS.has(thing.kind)) return;
    if (this.#untilSweep-- === 0) this.#sweep();
    for (const made of watched) made.add(thing);
  }

  /** Forgets what has closed, so rarely that it costs each note a constant time. */
  #sweep(): void {
    this.#untilSweep = 100;
    for (const made of watched) {
      for (const lifetime of made) if (lifetime.phase === 'closed') made.delete(lifetime);
      this.#untilSweep += made.size;
    }
  }

  originOf(thing: object): Origin | undefined {
    const entry = this.#entries.get(thing);
    if (!entry) return undefined;
    let origin = originIn(entry.trace);
    // What the library starts by itself, such as a tick, comes from where its parent did.
    for (
      let above = thing;
      !origin && above instanceof Lifetime && above.parent;
      above = above.parent
    ) {
      origin = originIn(this.#entries.get(above.parent)?.trace);
    }
    return { age: Math.round(now() - entry.at), origin };
  }
}

/** The first place in a stack that is not in the library. It reads the text, which source maps fix. */
function originIn(trace: Error | undefined): string | undefined {
  const frames = (trace?.stack?.split('\n') ?? []).flatMap((line) => {
    const place = /(?:\(|@(?=\w+:\/\/)|^\s*at (?:async )?(?!.* \())(.+:\d+):\d+\)?$/.exec(
      line,
    )?.[1];
    return place && !place.startsWith('node:') ? { line, place } : [];
  });
  const folderOf = (place = ''): string => place.replace(/[^/\\]*$/, '');
  const own = folderOf(frames[0]?.place);
  // In a bundle the library has no folder of its own, so go by the names of its classes.
  const isBundled = !/[/\\]dist(?:-cjs)?[/\\]$/.test(own);
  const door = frames.findIndex(({ line }) =>
    /\b_?(?:Scope|AsyncLazy|LazyMap|Pool|Host)\b/.test(line),
  );
  const first = isBundled
    ? frames[door + 1 || Infinity]
    : frames.find(({ place }) => folderOf(place) !== own);
  return first?.place;
}

function hasNoOwner(lifetime: Lifetime): boolean {
  const { phase, place, owner, parent, settings } = lifetime;
  const isOwned =
    place !== undefined ||
    (!parent && owner && owner.phase !== 'closed') ||
    parent?.closing?.current === lifetime;
  // The scope of a test is its runner's to close.
  return phase !== 'closed' && !isOwned && !(settings.dropsWork && !parent);
}

/**
 * Tracks what is made from now on, to find what nobody closes. While any tracker is on, snapshots
 * have an `age` and an `origin`, and the report of a failed task says where it was started. That
 * costs some microseconds for each scope, task and cleanup.
 *
 * @example
 * ```typescript
 * import { Scope, trackScopes } from 'tenure';
 *
 * using tracker = trackScopes();
 * new Scope({ name: 'forgotten' });
 * console.log(tracker.open().map(({ name, origin }) => `${name} was made at ${origin}`));
 * ```
 */
export function trackScopes(): ScopeTracker {
  const made = new Set<Lifetime>();
  watched.add(made);
  tracking.log ??= new Log();
  const open = (): ScopeSnapshot[] => [...made].filter(hasNoOwner).map(snapshot);
  const draw = (): string => open().map(drawTree).join('\n') || 'Nothing is open.';
  const stop = (): void => {
    watched.delete(made);
    if (watched.size === 0) tracking.log = undefined;
  };
  const stops = Object.fromEntries(disposeKeys.map((key) => [key, stop]));
  const tracker = { ...stops, [dispose]: stop, open, toString: draw, [inspect]: draw };
  return tracker;
}
