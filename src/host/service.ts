import {
  badArgument,
  checkBoolean,
  checkDuration,
  checkFunction,
  checkName,
  checkOptions,
  checkPolicy,
  mismatch,
} from '../errors/checks.js';
import { defineHidden } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import type { Scope } from '../scope/scope.js';
import type { RetryPolicy } from '../time/backoff.js';
import type { Awaitable } from '../types.js';

declare const provides: unique symbol;

/** A definition made by {@link service}. It holds no state, so many hosts can share it. */
export interface Service<T = unknown> {
  /** Its name in paths, events, health and diagrams. */
  readonly name: string;
  /** Carries the type of the value. It does not exist at run time. */
  readonly [provides]: T;
}

/** The argument of {@link service}. `Needs` holds the values of the services that it needs. */
export interface ServiceOptions<T, Needs> {
  /** Unique within a host. */
  readonly name: string;
  /** The services that start before this one and stop after it. */
  readonly needs?: { readonly [K in keyof Needs]: Service<Needs[K]> } | undefined;
  // TypeScript infers from top to bottom, so a `run` that takes the value and stands before `start`
  // fixes it as `void`. The last type, which nothing has, puts the cure into the error that follows.
  /** A resource. The service is ready when it returns. */
  readonly start?:
    | ((
        scope: Scope,
        needs: Needs,
      ) =>
        | Awaitable<T>
        | ([T] extends [void] ? { 'To infer the value, write start before run': never } : never))
    | undefined;
  /** Background work, from when the service is ready until it stops. */
  readonly run?: ((scope: Scope, needs: Needs, value: T) => unknown) | undefined;
  /** When to try `start` again. */
  readonly retry?: RetryPolicy | undefined;
  /** When to call `run` again after it fails. A run that lasted a minute resets the count. */
  readonly restart?: RetryPolicy | undefined;
  /**
   * When to open the value again after it fails. Its dependents stop first, and start again with
   * the new one. A value that lasted a minute resets the count.
   */
  readonly reopen?: RetryPolicy | undefined;
  /** Whether a failure after start-up stops the host. Default: true. */
  readonly critical?: boolean | undefined;
  /** Milliseconds allowed for each try of `start`. Default: the host's. */
  readonly startTimeout?: number | undefined;
  /** Milliseconds allowed for each single wait of the stop. Default: the host's. */
  readonly stopTimeout?: number | undefined;
}

export interface Definition extends ServiceOptions<unknown, Record<string, unknown>> {
  readonly needs: Readonly<Record<string, Service>>;
}

// A registered symbol, so that a host can run the services of another copy of the library.
const definitionKey = Symbol.for('tenure.service');

/**
 * Defines a service for a {@link Host}. A service can only need those defined before it, so the
 * graph has no cycles.
 *
 * @example
 * ```ts
 * const db = service({ name: 'db', start: database });
 * const vacuum = service({
 *   name: 'vacuum',
 *   needs: { db },
 *   restart: backoff({ attempts: 5 }),
 *   run: (scope, { db }) => every(60_000, () => db.exec('vacuum'))(scope),
 * });
 * ```
 */
export function service<T = void, Needs = object>(
  options: ServiceOptions<T, Needs> & {
    readonly [K in undefined extends T ? never : 'start']: unknown;
  },
): Service<T> {
  checkOptions(options ?? null, {
    name: checkName,
    needs: checkNeeds,
    start: checkFunction,
    run: checkFunction,
    retry: checkPolicy,
    restart: checkPolicy,
    reopen: checkPolicy,
    critical: checkBoolean,
    startTimeout: checkDuration,
    stopTimeout: checkDuration,
  });
  const { name } = options;
  checkName('name', name);
  if (options.restart && !options.run) {
    throw badArgument(`"${plain(name)}" has restart but no run. To try start again, give retry.`);
  }
  if (options.reopen && !options.start) {
    throw badArgument(`"${plain(name)}" has reopen but no start. To call run again, give restart.`);
  }
  const handle = { name } as Service<T>;
  defineHidden(handle, definitionKey, { ...options, needs: { ...options.needs } });
  return Object.freeze(handle);
}

function checkNeeds(what: string, needs: unknown): void {
  if (typeof needs !== 'object' || !needs || Array.isArray(needs) || definitionKey in needs) {
    throw mismatch(what, 'an object of services, such as { db }', needs);
  }
  for (const [key, need] of Object.entries(needs)) definitionOf(`${what}.${plain(key)}`, need);
}

export function definitionOf(what: string, value: unknown): Definition {
  const definition = (value as { [definitionKey]?: Definition } | undefined)?.[definitionKey];
  if (!definition) throw mismatch(what, 'a service made by service()', value);
  return definition;
}
