const DEEPEST = 100;

// How many calls of `nest` are on the call stack right now.
let depth = 0;

/**
 * Calls `action` now, or in a microtask if the call stack is already deep in such calls. Work that
 * starts more of its kind can thus be synchronous in every usual case, and still never overflow.
 */
export function nest<A, R>(action: (argument: A) => R, argument: A): R | Promise<R> {
  if (depth >= DEEPEST) return nestLater(action, argument);
  depth++;
  try {
    return action(argument);
  } finally {
    depth--;
  }
}

async function nestLater<A, R>(action: (argument: A) => R, argument: A): Promise<R> {
  await Promise.resolve();
  return await nest(action, argument);
}
