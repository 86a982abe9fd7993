// What crosses between the two sides beside values and errors.

import * as Context from 'effect/Context';
import type { Scope } from '../index.js';
import { lifetimeKey, type Lifetime } from '../kernel/index.js';

/** What every copy of the adapter in a process must agree on. Its shape can only grow. */
interface Border {
  /** How an error came out of Effect, unless as a failure, so that it goes back in the same way. */
  readonly kinds: WeakMap<object, 'defect' | 'interruption'>;
  /** The context of the fiber that ran `toEffect`, by the root that it opened. */
  readonly contexts: WeakMap<object, Context.Context<never>>;
}

export function border(): Border {
  const globals = globalThis as Record<symbol, Border | undefined>;
  return (globals[Symbol.for('tenure.effect')] ??= {
    kinds: new WeakMap(),
    contexts: new WeakMap(),
  });
}

/** The context of the nearest `toEffect` that owns the scope, whichever copy either is of. */
function contextAbove(scope: Scope): Context.Context<never> {
  const { contexts } = border();
  for (let above: Lifetime | undefined = scope[lifetimeKey]; above; above = above.owner) {
    const context = contexts.get(above);
    if (context) return context;
  }
  return Context.empty();
}

/** What a `fromEffect` tells each `toEffect` that runs in its effect. */
interface Caller {
  readonly scope: Scope;
  /** Aborts when a deadline has passed, so that no opening is waited for any longer. */
  readonly deadline: AbortSignal;
}

/** A function, since this module must load beside an Effect that has no `Context.Service`. */
function callerKey(): Context.Service<Caller, Caller> {
  return Context.Service<Caller>('tenure/Caller');
}

/** The context in which a `fromEffect` runs its effect. */
export function contextFor(caller: Caller): Context.Context<never> {
  return Context.add(contextAbove(caller.scope), callerKey(), caller);
}

export function callerIn(context: Context.Context<never>): Caller | undefined {
  return Context.getOrUndefined(context, callerKey());
}
