import type { Server } from 'node:net';
import { immediate, uptime } from './clock.js';

/** Under a flood the queue is never empty. */
const LONGEST = 2000;

/**
 * Waits until the server has accepted the connections that the kernel has queued, which its close
 * would reset. Node takes one in each turn of the event loop, so a busy server can be seconds behind.
 */
export async function acceptBacklog(server: Server, timeout: number): Promise<void> {
  const end = uptime() + Math.min(timeout, LONGEST);
  // The present turn may be past its I/O, so it proves nothing.
  let mayHaveMore = true;
  const accepted = (): void => void (mayHaveMore = true);
  server.on('connection', accepted);
  while (server.listening) {
    await immediate();
    if (!mayHaveMore || uptime() >= end) break;
    mayHaveMore = false;
  }
  server.off('connection', accepted);
}
