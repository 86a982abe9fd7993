import type * as Context from 'effect/Context';
import * as Cause from 'effect/Cause';
import * as Effect from 'effect/Effect';
import * as Exit from 'effect/Exit';
import * as Layer from 'effect/Layer';
import * as EffectScope from 'effect/Scope';
import { checkFunction, isObject, mismatch } from '../errors/checks.js';
import type { Resource } from '../index.js';
import {
  acquire,
  cancelled,
  close,
  DONE,
  Failure,
  handOn,
  lifetimeOf,
  openLifetime,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';
import { scopeOf } from '../scope/scope.js';
import { border, callerIn } from './border.js';
import { causeOf, toThrown } from './exit.js';

/**
 * Makes a scoped effect of a resource. It is released when Effect's scope closes, and `onExit` sees
 * that scope's `Exit`. Interrupting the opening aborts its signal, and waits for its rollback.
 *
 * @remarks
 * What the opening throws is a failure. What a cleanup throws is a defect.
 *
 * @example
 * ```ts
 * const rows = Effect.flatMap(toEffect(database), (db) => Effect.promise(() => db.query('select 1')));
 * await Effect.runPromise(Effect.scoped(rows));
 * ```
 */
export function toEffect<T>(resource: Resource<T>): Effect.Effect<T, unknown, EffectScope.Scope> {
  checkFunction('resource', resource);
  const current: Effect.Effect<Context.Context<never>> = Effect.context();
  return Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(Effect.all([Effect.scope, current]), ([finalizers, context]) => {
      const opening = new Opening(resource, context);
      return restore(opening.open).pipe(
        Effect.onExit((exit) =>
          Exit.isSuccess(exit)
            ? EffectScope.addFinalizerExit(finalizers, (last) => opening.release(last))
            : opening.release(exit),
        ),
      );
    }),
  );
}

/**
 * Makes a layer that provides a resource's value under `key`.
 *
 * @example
 * ```ts
 * const Database = Context.Service<PGlite>('Database');
 * const DatabaseLive = toLayer(Database, database);
 * ```
 */
export function toLayer<Identifier, Service>(
  key: Context.Key<Identifier, Service>,
  resource: Resource<NoInfer<Service>>,
): Layer.Layer<Identifier, unknown> {
  if (!isObject(key) || typeof key.key !== 'string') throw mismatch('key', 'a service key', key);
  return Layer.effect(key, toEffect(resource));
}

/** One run of a resource inside Effect. */
class Opening<T> {
  readonly #root: Lifetime;
  readonly #resource: Resource<T>;
  readonly #deadline: AbortSignal | undefined;

  constructor(resource: Resource<T>, context: Context.Context<never>) {
    const caller = callerIn(context);
    const outer = lifetimeOf(caller?.scope);
    // A root, since it is for Effect to say when it is cancelled and released.
    this.#root = openLifetime('scope', 'effect', undefined, {
      onError: outer?.onError,
      dropsWork: outer?.settings.dropsWork,
    });
    border().contexts.set(this.#root, context);
    this.#resource = resource;
    // What begins after the deadline is a part of the rollback.
    this.#deadline = caller?.deadline.aborted ? undefined : caller?.deadline;
  }

  readonly open = Effect.callback<T, unknown>((resume) => {
    const root = this.#root;
    const answer = (ending: Ending<T>, opening: Lifetime): void => {
      if (ending.status === 'returned') resume(Effect.succeed(ending.value));
      else if (root.isOpen) resume(Effect.failCause(causeOf(ending, 'failure')));
      // The fiber is interrupted and no longer listens, so the error goes out with the release.
      else if (ending.status === 'failed') handOn(opening, ending);
    };
    const work = this.#resource;
    acquire(root, { label: work, work, scopeOf, signal: this.#deadline }, { answer });
  });

  release(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    return Effect.callback((resume) => {
      close(this.#root, outcomeOf(exit), (failure) => {
        if (!failure) return resume(Effect.void);
        resume(Effect.failCause(causeOf(failure, 'defect')) as Effect.Effect<never>);
      });
    });
  }
}

function outcomeOf(exit: Exit.Exit<unknown, unknown>): Ending {
  if (Exit.isSuccess(exit)) return DONE;
  const isInterruption = exit.cause.reasons.every((reason) => Cause.isInterruptReason(reason));
  const error = toThrown(exit.cause);
  return isInterruption ? cancelled(error) : Failure.of(error);
}
