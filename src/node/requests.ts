import type { Server } from 'node:net';
import { defineHidden } from '../errors/classes.js';
import {
  addTask,
  cancel,
  Cleanup,
  closeAsync,
  lifetimeOf,
  openLifetime,
  refusal,
  register,
  stackLifetime,
  type Lifetime,
} from '../kernel/index.js';
import type { Scope } from '../scope/scope.js';
import { afterMicrotasks } from '../time/microtasks.js';
import { Request, type Assignment } from './request.js';

// A registered symbol, so that the `runRequest` of another copy of the library finds them too.
const requestsKey = Symbol.for('tenure.requests');

/**
 * Owns the requests of one `listen`. They cannot be tasks of its scope, whose close would wait for
 * them before the drain began, and refuse those that arrive during it.
 */
export class Requests {
  readonly #lifetime: Lifetime;
  readonly #grace: number;

  /** Takes its turn among the cleanups of `scope`, where it waits for the requests that are left. */
  constructor(server: Server, scope: Scope, grace: number) {
    const owner = lifetimeOf(scope);
    this.#lifetime = owner ? stackLifetime('scope', undefined, owner) : rootHeldBy(scope);
    this.#grace = grace;
    defineHidden(server, requestsKey, this);
  }

  static of(server: Server | undefined): Requests | undefined {
    const requests = (server as { [requestsKey]?: Requests } | undefined)?.[requestsKey];
    // The server may have been made to listen again, by other means.
    return requests?.isClosed && server?.listening ? undefined : requests;
  }

  get isClosed(): boolean {
    return !this.#lifetime.isOpen;
  }

  run<T>(assignment: Assignment<T>): Promise<T> {
    const owner = this.#lifetime;
    if (!owner.isOpen) return Promise.reject(refusal(owner, 'run a request'));
    const request = new Request(assignment);
    const grace = assignment.grace ?? this.#grace;
    return request.run(addTask(owner, assignment.name, request, 'needed', { grace }));
  }

  /** Begins the grace of each request, and of each later one as it comes. */
  cancel(): void {
    const lifetime = this.#lifetime;
    if (lifetime.cancellation) return;
    cancel(lifetime);
    // A handler goes on after its request, as to start an audit write with a service that stops next.
    // That of a failed request hears of it one turn late.
    const handlers = (): Promise<void> =>
      new Promise((resolve) => afterMicrotasks(() => afterMicrotasks(resolve)));
    register(lifetime, new Cleanup('defer', handlers));
  }
}

/** For a scope of another copy of the library, which has only its public methods to offer. */
function rootHeldBy(scope: Scope): Lifetime {
  const root = openLifetime('scope', 'server', undefined, {
    onError(error, { name }) {
      if (scope.disposed) scope.fail(error);
      else scope.forget(() => Promise.reject(error), { name });
    },
  });
  scope.defer(function requests() {
    return closeAsync(root);
  });
  return root;
}
