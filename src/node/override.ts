import type { Stop } from '../time/timer.js';

/** Replaces a method of one object, until the result is called. */
export function override<T extends object, K extends keyof T>(
  target: T,
  key: K,
  replacement: T[K],
): Stop {
  const own = Object.getOwnPropertyDescriptor(target, key);
  Object.defineProperty(target, key, { value: replacement, writable: true, configurable: true });
  return () => {
    // Whoever has wrapped it since still calls it.
    if (target[key] !== replacement) return;
    if (own) Object.defineProperty(target, key, own);
    else Reflect.deleteProperty(target, key);
  };
}

/** Runs `action`, and then undoes the overrides. */
export function during(overrides: readonly Stop[], action: () => void): void {
  try {
    action();
  } finally {
    for (const undo of overrides) undo();
  }
}
