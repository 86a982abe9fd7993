// Servers of each kind, and clients that show exactly what they were sent.

import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import tls from 'node:tls';
import { Scope } from 'tenure';
import { listen } from 'tenure/node';
import { onTestFinished } from 'vitest';
import { identity, trust } from './certificate.js';

export const host = '127.0.0.1';

export const dialPlain = (port, options) => net.connect({ port, host, ...options });
export const dialTls = (port, options) =>
  tls.connect({ port, host, ...trust, ALPNProtocols: ['http/1.1'], ...options });
const openSecure = (port) => http2.connect(`https://${host}:${port}`, trust);

/** `dial` makes an HTTP/1 connection, and `open` an HTTP/2 session. */
export const KINDS = [
  { kind: 'http', create: () => http.createServer(), dial: dialPlain },
  { kind: 'https', create: () => https.createServer(identity), dial: dialTls },
  {
    kind: 'http2',
    create: () => http2.createServer(),
    open: (port) => http2.connect(`http://${host}:${port}`),
  },
  {
    kind: 'secure http2',
    create: () => http2.createSecureServer({ ...identity, allowHTTP1: true }),
    dial: dialTls,
    open: openSecure,
  },
];

/** `drain` resolves once the release has begun, and gives `{ drained }`, a promise for its end. */
export async function serve(server, options) {
  const scope = new Scope();
  await scope.acquire(listen(server, { port: 0, host, drainTimeout: 30_000, ...options }));
  async function drain() {
    const drained = scope.disposeAsync();
    drained.catch(() => {});
    while (server.listening) await new Promise((resolve) => setImmediate(resolve));
    return { drained };
  }
  return { server, scope, drain, port: server.address().port };
}

export const get = (path = '/', headers = '') =>
  `GET ${path} HTTP/1.1\r\nHost: test\r\n${headers}\r\n`;
export const post = (path, length, headers = '') =>
  `POST ${path} HTTP/1.1\r\nHost: test\r\nContent-Length: ${length}\r\n${headers}\r\n`;

/** Gives all that a socket or an HTTP/2 stream has received, when it closes. */
export function received(socket) {
  const chunks = [];
  onTestFinished(() => void socket.destroy());
  socket.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
  return new Promise((resolve) => {
    socket.on('close', () => resolve(Buffer.concat(chunks).toString('latin1')));
  });
}

/** Sends a request, and gives the server's response object for it. */
export async function send(server, socket, request = get(), event = 'request') {
  const arrived = once(server, event);
  socket.write(request);
  return (await arrived)[1];
}

/** A proxy that holds everything back by `ms` each way. Gives its port. */
export async function distant(port, ms) {
  const proxy = net.createServer({ allowHalfOpen: true }, (near) => {
    const far = dialPlain(port, { allowHalfOpen: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (data) => setTimeout(() => to.write(data), ms));
      from.on('end', () => setTimeout(() => to.end(), ms));
      from.on('error', () => setTimeout(() => to.destroy(), ms));
    }
  });
  onTestFinished(() => void proxy.close());
  await once(proxy.listen(0, host), 'listening');
  return proxy.address().port;
}
