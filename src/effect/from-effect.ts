import * as Cause from 'effect/Cause';
import type * as Context from 'effect/Context';
import * as Duration from 'effect/Duration';
import * as Effect from 'effect/Effect';
import * as Exit from 'effect/Exit';
import * as Layer from 'effect/Layer';
import * as Schedule from 'effect/Schedule';
import * as EffectScope from 'effect/Scope';
import { checkScope, mismatch } from '../errors/checks.js';
import type { Resource, RetryPolicy, Scope } from '../index.js';
import { lifetimeOf } from '../kernel/index.js';
import { Deferred } from '../time/deferred.js';
import { onAbort } from '../time/signal.js';
import { startTimer, type Clock } from '../time/timer.js';
import { mustBeStarted } from '../unstarted.js';
import { contextFor } from './border.js';
import { toExit, toThrown } from './exit.js';

/** How long after a deadline an interrupted effect may unwind before its finalizers run anyway. */
const TIME_TO_UNWIND = 100;

/**
 * Makes a resource, or a task, of an effect that needs nothing but a `Scope`. Its finalizers run
 * when the resource is released, and see the outcome as an `Exit`. Cancelling interrupts it.
 *
 * @remarks
 * Releasing the value is left to the effect's finalizers, even if it is disposable. Inside
 * {@link toEffect}, the effect runs with the context of that fiber.
 *
 * @example
 * ```ts
 * const opening = Effect.acquireRelease(Effect.succeed('door'), () => Effect.log('closed'));
 * const door = await scope.acquire(fromEffect(opening));
 * ```
 */
export function fromEffect<A, E>(effect: Effect.Effect<A, E, EffectScope.Scope>): Resource<A> {
  if (!Effect.isEffect(effect)) throw mismatch('effect', 'an Effect', effect);
  return mustBeStarted(async function effectful(scope) {
    checkScope('scope', scope);
    const { signal } = scope;
    // Effect would start even so, and would lose the reason.
    signal.throwIfAborted();

    const deadline = new AbortController();
    const context = contextFor({ scope, deadline: deadline.signal });
    const finalizers = EffectScope.makeUnsafe();
    const running = new Deferred<Exit.Exit<A, E>>();
    scope.onExit(async function finalize(outcome) {
      // Only after a deadline is the effect still running. Effect releases at once what it acquires
      // later than this.
      const exit = await unwound(running.promise, lifetimeOf(scope)?.settings.clock);
      const ending = exit && Exit.isFailure(exit) ? exit : toExit(outcome, signal);
      await run(EffectScope.close(finalizers, ending), context);
    });
    onDeadline(scope, running.promise, () => deadline.abort(signal.reason));

    const exit = await runToExit(EffectScope.provide(effect, finalizers), context, signal);
    running.resolve(exit);
    if (Exit.isFailure(exit)) throw toThrown(exit.cause, signal.reason);
    // Counts as owned, so that a disposable which a finalizer closes is not closed twice.
    scope.adopt(exit.value, function value() {});
    return exit.value;
  });
}

/**
 * Calls `action` if a deadline on the scope, or above it, passes before `work` has settled. That is
 * just when an opening is rolled back while it still runs, in a scope of any copy of the library.
 */
function onDeadline(scope: Scope, work: Promise<unknown>, action: () => void): void {
  let isRunning = true;
  scope
    .acquire(async function fiber(own) {
      own.defer(function abandon() {
        if (isRunning) action();
      });
      await work;
      isRunning = false;
    })
    // It can only be cancelled, which the work sees for itself.
    .catch(() => {});
}

/** The effect's exit, unless that takes too long. */
function unwound<T>(exit: Promise<T>, clock: Clock | undefined): Promise<T | undefined> {
  return new Promise((resolve) => {
    const stop = startTimer(TIME_TO_UNWIND, () => resolve(undefined), clock);
    void exit.then(resolve).then(stop);
  });
}

/**
 * Makes a resource of a layer that needs nothing. Its value is the layer's `Context`.
 *
 * @example
 * ```ts
 * const Port = Context.Service<number>('Port');
 * const context = await scope.acquire(fromLayer(Layer.succeed(Port, 8080)));
 * const port = Context.get(context, Port);
 * ```
 */
export function fromLayer<Services, E>(
  layer: Layer.Layer<Services, E>,
): Resource<Context.Context<Services>> {
  const given: unknown = layer;
  if (!Layer.isLayer(given)) throw mismatch('layer', 'a Layer', given);
  // Fresh, or inside `toLayer` it would borrow the layers of the build that it is a part of.
  return fromEffect(Layer.build(Layer.fresh(layer)));
}

/**
 * Makes a policy for `retry` and `restart` of a schedule. Its input is the error.
 *
 * @example
 * ```ts
 * await scope.acquire(database, { retry: fromSchedule(Schedule.recurs(3)) });
 * ```
 */
export function fromSchedule<Output, E>(
  schedule: Schedule.Schedule<Output, unknown, E>,
): RetryPolicy {
  if (!Schedule.isSchedule(schedule)) throw mismatch('schedule', 'a Schedule', schedule);
  return {
    start() {
      const stepping = run(Schedule.toStep(schedule));
      return async (error) => {
        const step = await stepping;
        const exit = await runToExit(step(Date.now(), error));
        if (Exit.isSuccess(exit)) return Duration.toMillis(exit.value[1]);
        const problems = exit.cause.reasons.filter(
          (reason) => !(Cause.isFailReason(reason) && Cause.isDone(reason.error)),
        );
        if (problems.length > 0) throw toThrown(Cause.fromReasons(problems));
        return undefined;
      };
    },
  };
}

/** Unlike `Effect.runPromise`, this keeps every error. */
async function run<A>(
  effect: Effect.Effect<A, unknown>,
  context?: Context.Context<never>,
): Promise<A> {
  const exit = await runToExit(effect, context);
  if (Exit.isFailure(exit)) throw toThrown(exit.cause);
  return exit.value;
}

function runToExit<A, E>(
  effect: Effect.Effect<A, E>,
  context?: Context.Context<never>,
  signal?: AbortSignal,
): Promise<Exit.Exit<A, E>> {
  return new Promise((resolve) => {
    const fiber = context ? Effect.runForkWith(context)(effect) : Effect.runFork(effect);
    const interrupt = (): void => fiber.interruptUnsafe();
    if (signal?.aborted) interrupt();
    const unfollow = signal?.aborted === false ? onAbort(signal, interrupt) : undefined;
    fiber.addObserver((exit) => {
      unfollow?.();
      resolve(exit);
    });
  });
}
