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
  fault,
  handOn,
  openLifetime,
  type Ending,
  type Lifetime,
  type Verdict,
} from '../kernel/index.js';
import { scopeOf } from '../scope/scope.js';
import { toCause, toThrown } from './exit.js';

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
  return Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(Effect.scope, (finalizers) => {
      const opening = new Opening(resource);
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
  readonly #root = openLifetime('scope', 'effect');
  readonly #resource: Resource<T>;

  constructor(resource: Resource<T>) {
    this.#resource = resource;
  }

  readonly open = Effect.callback<T, unknown>((resume) => {
    const root = this.#root;
    const answer = (ending: Ending<T>, opening: Lifetime): void => {
      if (ending.status === 'returned') resume(Effect.succeed(ending.value));
      else if (!root.disposed) resume(Effect.failCause(toCause(ending.error, 'failure')));
      // The fiber is interrupted and no longer listens, so the error goes out with the release.
      else if (ending.status === 'failed') handOn(opening, ending);
    };
    const resource = this.#resource;
    acquire(root, { label: resource, resource, face: scopeOf }, { answer });
  });

  release(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    return Effect.callback((resume) => {
      close(this.#root, verdictOf(exit), (failed) => {
        if (!failed) return resume(Effect.void);
        resume(Effect.failCause(toCause(failed.error, 'defect')) as Effect.Effect<never>);
      });
    });
  }
}

function verdictOf(exit: Exit.Exit<unknown, unknown>): Verdict {
  if (Exit.isSuccess(exit)) return DONE;
  const isInterruption = exit.cause.reasons.every((reason) => Cause.isInterruptReason(reason));
  return (isInterruption ? cancelled : fault)(toThrown(exit.cause));
}
