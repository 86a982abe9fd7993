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

/** Ends a stream, and waits until destroying it would lose nothing. */
export async function flush(stream: Writable): Promise<void> {
  if (isStdio(stream)) {
    return await new Promise((resolve, reject) => {
      stream.write('', (error) => (error ? reject(error) : resolve()));
    });
  }
  if (!stream.writableEnded) stream.end();
  if (!(stream instanceof Duplex)) return await finished(stream);
  if (stream instanceof Socket) return await closedByPeer(stream);
  // A transform keeps its output for a later reader. Any other has an answer that nobody wants.
  if (stream.readableFlowing === null && stream instanceof Transform) {
    return await finished(stream, { readable: false });
  }
  if (stream.readableFlowing === null) stream.resume();
  await Promise.race([finished(stream), lossOfReader(stream)]);
}

/** Rejects once nothing reads a stream, which then can never end. */
function lossOfReader(stream: Duplex): Promise<never> {
  return new Promise((_, reject) => {
    const check = (): void => {
      const readers = stream.listenerCount('data') + stream.listenerCount('readable');
      if (readers > 0 || stream.readableFlowing || stream.readableEnded) return;
      const advice = 'Acquire it after the stream that it is piped to.';
      reject(
        new Error(
          `A ${stream.constructor.name} lost its reader before all its output had been read. ${advice}`,
        ),
      );
    };
    stream.on('removeListener', () => setImmediate(check));
    setImmediate(check);
  });
}

/** To close a connection before the other side does can drop what is still on its way there. */
async function closedByPeer(socket: Socket): Promise<void> {
  await finished(socket, { readable: false });
  if (!socket.readable) return;
  const linger = new Linger(socket);
  const sweeper = setInterval(() => linger.sweep(), SWEEP_EVERY);
  await new Promise((resolve) => socket.on('end', resolve).on('close', resolve).resume());
  clearInterval(sweeper);
}
