import type { ServerResponse } from 'node:http';
import type { Http2ServerResponse } from 'node:http2';
import {
  checkDuration,
  checkFunction,
  checkName,
  checkOptions,
  mismatch,
} from '../errors/checks.js';
import type { Awaitable, Resource, Scope } from '../index.js';
import { openLifetime, TaskJob } from '../kernel/index.js';
import { hasHungUp, isResponse, serverOf, type Response } from './exchange.js';
import { hangUpError, Request, type Assignment } from './request.js';
import { Requests } from './requests.js';

/** Options of {@link runRequest} and {@link streamRequest}. */
export interface RunRequestOptions {
  /** Its name in paths, trees and messages. Default: the function's name, else `'request'`. */
  readonly name?: string | undefined;
  /** Milliseconds after which the work is cancelled, and a `TimeoutError` thrown. */
  readonly timeout?: number | undefined;
  /**
   * Milliseconds that the work gets to finish once the drain begins. A stream or a long poll
   * passes 0. Default: the `drainTimeout` of {@link listen}.
   */
  readonly grace?: number | undefined;
}

const CHECKS = { name: checkName, timeout: checkDuration, grace: checkDuration };

/**
 * Runs the work for one request in a scope of its own, and settles when that has closed, so that
 * the reply follows the commit. If the client goes or the `timeout` passes, the work is cancelled,
 * rolls back and rejects. The {@link listen} that accepted the request waits for it.
 *
 * @param response - Node's own: `res` in Express, `reply.raw` in Fastify, `ctx.res` in Koa and
 * `c.env.outgoing` in Hono.
 *
 * @example
 * ```typescript
 * import { createServer } from 'node:http';
 * import { Scope, sleep } from 'tenure';
 * import { listen, runRequest } from 'tenure/node';
 *
 * const server = createServer((_, response) => {
 *   runRequest(response, (scope) => sleep(100, scope), { timeout: 2000 }).then(
 *     () => response.end('done'),
 *     () => response.writeHead(503).end(),
 *   );
 * });
 * await using app = new Scope();
 * await app.acquire(listen(server, { port: 0, host: '127.0.0.1' }));
 * ```
 */
export function runRequest<T>(
  response: ServerResponse | Http2ServerResponse,
  work: (scope: Scope) => Awaitable<T>,
  options?: RunRequestOptions,
): Promise<T> {
  return runAssignment(assignmentOf(response, 'work', work, options));
}

/** Checks the arguments of `runRequest` or `streamRequest`. */
export function assignmentOf<T>(
  response: Response,
  what: string,
  work: Resource<T>,
  options: RunRequestOptions | undefined,
): Assignment<T> {
  if (!isResponse(response)) {
    throw mismatch('response', "Node's own response, such as res, reply.raw or ctx.res", response);
  }
  checkFunction(what, work);
  checkOptions(options, CHECKS);
  const name = options?.name ?? (work.name || 'request');
  return { response, work, name, timeout: options?.timeout, grace: options?.grace };
}

export function runAssignment<T>(assignment: Assignment<T>): Promise<T> {
  const { response, name } = assignment;
  if (hasHungUp(response)) return Promise.reject(hangUpError(name));
  const requests = Requests.of(serverOf(response));
  if (requests) return requests.run(assignment);
  const request = new Request(assignment);
  return request.run(new TaskJob(openLifetime('scope', name), request));
}
