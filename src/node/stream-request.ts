import type { ServerResponse } from 'node:http';
import type { Http2ServerResponse } from 'node:http2';
import { isUint8Array } from 'node:util/types';
import { badArgument, mismatch } from '../errors/checks.js';
import { peek } from '../errors/peek.js';
import { plain } from '../errors/text.js';
import type { Awaitable, Scope } from '../index.js';
import { cancelled, DONE, Failure, isEchoOf, report, sourceIn } from '../kernel/index.js';
import type { Items } from '../scope/iterate.js';
import { Producer } from '../scope/stream/producer.js';
import { readableOf } from '../scope/stream/scoped-stream.js';
import { breakOff, declaredLength } from './break-off.js';
import { hasHungUp } from './exchange.js';
import type { Assignment } from './request.js';
import { assignmentOf, runAssignment, type RunRequestOptions } from './run-request.js';
import { ownedBodies } from './unread.js';

type Chunk = string | Uint8Array;

const encoder = /* @__PURE__ */ new TextEncoder();

/** A producer that runs as the work of a request. All that it gives is bytes. */
class Body extends Producer<Chunk> {
  readonly #assignment: Assignment<Items<Chunk>>;
  #hasGiven = false;
  #length = 0;
  /** What completes a body of a declared length, and so must follow the commit. */
  #last: Uint8Array | undefined;

  constructor(assignment: Assignment<Items<Chunk>>) {
    super(assignment.name);
    this.#assignment = assignment;
  }

  protected start(): void {
    const { response, work: produce } = this.#assignment;
    if (response.req.method === 'HEAD') return this.answer(DONE);
    // A framework that answers in some other way need not cancel what it has begun to read.
    const leave = (): void => void this.leave(true).catch(() => {});
    response.once('close', leave);
    const work = async (scope: Scope): Promise<void> => {
      await this.pump(scope, produce);
      const length = declaredLength(response) ?? 0;
      if (this.#length < length) throw this.#wrongLength(length);
    };
    runAssignment({ ...this.#assignment, work }).then(
      () => this.#committed(),
      (error: unknown) => this.#failed(error),
    );
  }

  override give(chunk: Chunk): void {
    if (typeof chunk !== 'string' && !isUint8Array(chunk)) {
      throw mismatch(`A chunk of "${plain(this.name)}"`, 'a string or a Uint8Array', chunk);
    }
    const bytes = typeof chunk === 'string' ? encoder.encode(chunk) : chunk;
    const length = declaredLength(this.#assignment.response) ?? Infinity;
    this.#length += bytes.length;
    if (this.#length > length) throw this.#wrongLength(length);
    if (this.#length === length) return void (this.#last ??= new Uint8Array(bytes));
    this.#hasGiven = true;
    super.give(bytes);
  }

  #wrongLength(declared: number): Error {
    const message = `"${plain(this.name)}" gave ${this.#length} bytes for a Content-Length of ${declared}.`;
    return badArgument(message, RangeError);
  }

  #committed(): void {
    if (this.#last) super.give(this.#last);
    this.answer(DONE);
  }

  #failed(error: unknown): void {
    const { response } = this.#assignment;
    const hasBegun = this.#hasGiven || response.headersSent;
    const isReal = !this.#isCancellation(error);
    if (!hasBegun && !this.hasLeft && !hasHungUp(response)) {
      return this.answer(isReal ? Failure.of(error) : cancelled(error));
    }
    // No status can tell of it any more, and frameworks drop what a body fails with.
    if (isReal) report(this.lifetime ?? sourceIn(undefined, this.name), error);
    if (hasBegun && !this.hasLeft && !response.writableEnded) breakOff(response, error);
    this.answer(cancelled(error));
  }

  #isCancellation(error: unknown): boolean {
    const reason: unknown = this.scope?.signal.reason;
    return peek(error, 'code') !== 'TENURE_TIMEOUT' && isEchoOf(reason, error);
  }
}

/**
 * Like {@link runRequest}, for a body that is streamed. The request's scope lasts until the body
 * ends, and commits just before that. If the producer fails or is cut short in mid-body, the
 * connection is broken off, so that the client can tell.
 *
 * @param produce - Called when the body is first read, and never for a HEAD request.
 * @returns The body, for the framework to send. Strings are encoded as UTF-8.
 *
 * @example
 * ```typescript
 * import { createServer } from 'node:http';
 * import { Readable } from 'node:stream';
 * import { Scope, sleep } from 'tenure';
 * import { listen, streamRequest } from 'tenure/node';
 *
 * async function* countdown(scope: Scope) {
 *   for (let left = 3; left > 0; left--) yield await sleep(1000, scope).then(() => `${left}\n`);
 * }
 * const server = createServer((_, response) => {
 *   Readable.from(streamRequest(response, countdown, { timeout: 5000 }))
 *     .on('error', () => response.headersSent || response.writeHead(503).end())
 *     .pipe(response);
 * });
 * await using app = new Scope();
 * await app.acquire(listen(server, { port: 0, host: '127.0.0.1' }));
 * ```
 */
export function streamRequest(
  response: ServerResponse | Http2ServerResponse,
  produce: (
    scope: Scope,
  ) => Awaitable<Iterable<string | Uint8Array> | AsyncIterable<string | Uint8Array>>,
  options?: RunRequestOptions,
): ReadableStream<Uint8Array> {
  const body = readableOf(new Body(assignmentOf(response, 'produce', produce, options)));
  ownedBodies.add(body);
  return body as ReadableStream<Uint8Array>;
}
