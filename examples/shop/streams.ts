// Two live feeds of the orders. Neither ends by itself, so each is ended when the stop begins.

import type { Server, ServerResponse } from 'node:http';
import { CancelledError, type Scope } from 'tenure';
import { runRequest } from 'tenure/node';
import { WebSocketServer } from 'ws';
import type { Database } from './database.ts';

export async function serveEvents(response: ServerResponse, db: Database): Promise<void> {
  function events(scope: Scope) {
    db.onOrder(scope, (order) => response.write(`data: ${order}\n\n`));
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
    // Returning lets the stream end cleanly. If this threw, the connection would be broken off.
    return new Promise<void>((resolve) => scope.onCancel(resolve));
  }
  try {
    await runRequest(response, events, { grace: 0 });
  } catch (error) {
    if (!(error instanceof CancelledError)) throw error;
  } finally {
    response.end();
  }
}

export function serveWebSockets(scope: Scope, server: Server, db: Database): void {
  // A client that does not answer the goodbye is cut off after `closeTimeout`.
  const options = { noServer: true, path: '/ws', closeTimeout: 1000 };
  const sockets = new WebSocketServer(options);
  db.onOrder(scope, (order) => sockets.clients.forEach((socket) => socket.send(order)));

  server.on('upgrade', (request, connection, head) => {
    sockets.handleUpgrade(request, connection, head, (socket) => {
      const goodbye = scope.onCancel(() => socket.close(1001));
      socket.on('close', () => goodbye[Symbol.dispose]()).on('error', console.error);
    });
  });
}
