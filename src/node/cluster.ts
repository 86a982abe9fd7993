import type { Worker } from 'node:cluster';
import { startTimer, type Stop } from '../time/timer.js';
import { UNREF_CLOCK } from './clock.js';
import { override } from './override.js';

const PRIMARY_PATIENCE = 3000;

/** Loads `node:cluster` only in a process that has a parent to talk to. */
function thisWorker(): Worker | undefined {
  if (!process.send) return undefined;
  return (process.getBuiltinModule('node:cluster') as { worker?: Worker }).worker;
}

/** Calls `listener`, maybe more than once, when a cluster worker begins to disconnect. */
export function onDisconnect(listener: () => void): Stop {
  const worker = thisWorker();
  if (!worker) return () => {};
  const onDisconnected = (): void => {
    // If the primary has died, Node would exit right after this event.
    worker.exitedAfterDisconnect = true;
    listener();
  };
  // The event comes only when every server has closed, which one open stream can put off for ever.
  // So watch for the start too: the primary's message, or the worker's own call.
  const check = (): void => {
    if (worker.exitedAfterDisconnect) listener();
  };
  const disconnect = worker.disconnect.bind(worker);
  const undo = override(worker, 'disconnect', () => {
    listener();
    return disconnect();
  });
  worker.on('disconnect', onDisconnected);
  process.on('internalMessage', check);
  // It may have begun before anyone listened.
  void Promise.resolve().then(check);
  return () => {
    undo();
    worker.off('disconnect', onDisconnected);
    process.off('internalMessage', check);
  };
}

/** A worker that disconnects calls `close()` on its servers, and waits for them. */
export function isDisconnecting(): boolean {
  return thisWorker()?.exitedAfterDisconnect === true;
}

/**
 * Lets the process end though its channel to its parent is open. To disconnect instead would tell a
 * primary that even a failed worker left on purpose, and it would start no other.
 *
 * @param timeLeft - Milliseconds until the exit is forced.
 */
export function releaseChannel(mustEnd: boolean, timeLeft: number): void {
  const worker = thisWorker();
  const release = (): void => process.channel?.unref();
  // To go before the primary has answered a disconnect would crash it. But Node asks only once every
  // server has closed, which may be never.
  const patience = Math.min(PRIMARY_PATIENCE, timeLeft / 2);
  if (worker?.exitedAfterDisconnect) startTimer(patience, release, UNREF_CLOCK);
  else if (mustEnd || worker) release();
}
