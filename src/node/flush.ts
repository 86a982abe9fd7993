// When each kind of writable stream has passed on all that was written to it.

import { Socket } from 'node:net';
import { Duplex, Transform, type Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { guard } from '../errors/guard.js';
import { repeat, type Stop } from '../time/timer.js';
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
  if (stream instanceof Socket) return await closedByPeer(stream);
  if (stream instanceof Duplex) return await passedOn(stream);
  await finished(stream, { readable: false });
}

/** To close a connection before the other side does can drop what is still on its way there. */
async function closedByPeer(socket: Socket): Promise<void> {
  await finished(socket, { readable: false });
  if (!socket.readable) return;
  const linger = new Linger(socket);
  const closed = new Promise((resolve) => socket.on('end', resolve).on('close', resolve).resume());
  await sweepUntil(closed, () => linger.sweep());
}

async function passedOn(stream: Duplex): Promise<void> {
  // A transform keeps its output for a later reader. Any other has an answer that nobody wants.
  if (stream.readableFlowing === null && !(stream instanceof Transform)) stream.resume();
  const hadReader = stream.readableFlowing !== null;
  await sweepUntil(finished(stream, { readable: hadReader }), () => {
    const readers = stream.listenerCount('data') + stream.listenerCount('readable');
    if (readers > 0 || stream.readableFlowing || stream.readableEnded) return;
    if (!hadReader && stream.readableLength < stream.readableHighWaterMark) return;
    throw new Error(
      `A ${stream.constructor.name} cannot finish, since nothing reads its output. Pipe it to a ` +
        'stream that was acquired before it.',
    );
  });
}

/** Calls `sweep` now and then, until `done` settles or it throws. */
function sweepUntil(done: Promise<unknown>, sweep: () => void): Promise<unknown> {
  let stopSweeping: Stop;
  return new Promise((resolve, reject) => {
    stopSweeping = repeat(SWEEP_EVERY, () => guard(sweep, reject));
    done.then(resolve, reject);
  }).finally(() => stopSweeping());
}
