import type { MessagePort } from 'node:worker_threads';
import type { Channel } from '../wire/channel.js';
import { Word, type Output } from '../wire/protocol.js';

/** How far a logging loop may run ahead of the caller's printing. */
const MOST_UNPRINTED = 1000;

/**
 * Sends each write straight to the caller. Node's own way goes through the event loops of both
 * threads, so it would print after the call, and not at all after a crash.
 */
export function captureOutput(
  channel: Channel,
  port: MessagePort,
  isCallerWaiting: () => boolean,
): void {
  const { words } = channel;
  const send = (output: Output): void => {
    port.postMessage(output);
    const sent = Atomics.add(words, Word.Outputs, 1);
    channel.bell.ring();
    for (;;) {
      const printed = Atomics.load(words, Word.Printed);
      if (((sent - printed) | 0) < MOST_UNPRINTED || !isCallerWaiting()) return;
      Atomics.wait(words, Word.Printed, printed, 1);
    }
  };

  for (const stream of ['stdout', 'stderr'] as const) {
    process[stream].write = (
      chunk: string | Uint8Array,
      encoding?: BufferEncoding | (() => void),
      done?: () => void,
    ): boolean => {
      const isEncoded = typeof chunk === 'string' && typeof encoding === 'string';
      const data = isEncoded ? Buffer.from(chunk, encoding) : chunk;
      send({ stream, chunk: typeof data === 'string' ? data : new Uint8Array(data) });
      const callback = typeof encoding === 'function' ? encoding : done;
      if (callback) process.nextTick(callback);
      return true;
    };
  }
}
