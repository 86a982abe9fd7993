// When each kind of writable stream has passed on all that was written to it.

import { Socket } from 'node:net';
import { Duplex, Transform, type Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { clearInterval, setImmediate, setInterval } from 'node:timers';
import { Linger } from './linger.js';

const SWEEP_EVERY = 50;

/** These stay open for the rest of the program. */
export function isStdio(stream: Writable): boolean {
  return stream === process.stdout || stream === process.stderr;
}

/** Whether it is an HTTP request or response, whose connection is Node's to close. */
export function isMessage(stream: Writable): boolean {
  return 'setHeader' in stream;
}

/** Ends a stream, and waits until destroying it would lose nothing. */
export async function flush(stream: Writable): Promise<void> {
  if (isStdio(stream)) {
    return await new Promise((resolve, reject) => {
      stream.write('', (error) => (error ? reject(error) : resolve()));
    });
  }
  if (!stream.writableEnded) stream.end();
  if (stream instanceof Transform) return await passedOn(stream);
  await finished(stream, { readable: false });
  if (stream instanceof Duplex && stream.readable) await answered(stream);
}

/** A transform is done when its output has been read, which it never is once its reader has gone. */
async function passedOn(stream: Transform): Promise<void> {
  const unread = new Promise<void>((resolve) => {
    const isRead = (): boolean =>
      !!stream.readableFlowing ||
      stream.listenerCount('data') + stream.listenerCount('readable') > 0;
    const check = (): void => void setImmediate(() => isRead() || resolve());
    stream.on('removeListener', check);
    check();
  });
  await Promise.race([finished(stream), unread]);
  if (stream.readableEnded || stream.readableFlowing === null) return;
  throw new Error(
    `A ${stream.constructor.name} lost its reader before all its output had been read. ` +
      'Acquire it after the stream that it is piped to.',
  );
}

/** To close a connection before the other side does can drop what is still on its way there. */
async function answered(stream: Duplex): Promise<void> {
  const linger = stream instanceof Socket ? new Linger(stream) : undefined;
  const sweeper = linger && setInterval(() => linger.sweep(), SWEEP_EVERY);
  await new Promise((resolve) => stream.on('end', resolve).on('close', resolve).resume());
  clearInterval(sweeper);
}
