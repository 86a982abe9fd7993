import * as fs from 'node:fs';
import * as http from 'node:http';
import * as http2 from 'node:http2';
import * as net from 'node:net';
import * as tls from 'node:tls';
import { Host, type Resource, type Scope } from 'tenure';
import {
  listen,
  reading,
  runMain,
  runRequest,
  streamRequest,
  writing,
  type ListenOptions,
} from 'tenure/node';
import { expectTypeOf } from 'vitest';

const port = 0;
expectTypeOf(listen(http2.createServer(), { port })).toEqualTypeOf<Resource<http2.Http2Server>>();
expectTypeOf(listen(http2.createSecureServer(), { port })).toEqualTypeOf<
  Resource<http2.Http2SecureServer>
>();
expectTypeOf(listen(tls.createServer(), { port })).toEqualTypeOf<Resource<tls.Server>>();
expectTypeOf(listen(net.createServer(), { path: 'a.sock' })).toEqualTypeOf<Resource<net.Server>>();
expectTypeOf<ListenOptions['port']>().toEqualTypeOf<number>();
// @ts-expect-error A path takes the place of a port.
listen<http.Server>(http.createServer(), { path: 'a.sock', port });
// @ts-expect-error One of them is needed.
listen(http.createServer(), {});

void runMain(new Host([]), { signals: ['SIGTERM', 'SIGUSR2'] });
// @ts-expect-error There is no such signal.
void runMain(new Host([]), { signals: ['TERM'] });

declare const response: http.ServerResponse | http2.Http2ServerResponse;
expectTypeOf(runRequest(response, async () => 1, { grace: 0 })).toEqualTypeOf<Promise<number>>();
// @ts-expect-error It takes the response, not the request.
void runRequest(response.req, () => {});

void runMain((scope) => expectTypeOf(scope).toEqualTypeOf<Scope>());
expectTypeOf(writing(() => fs.createWriteStream('a'))).toEqualTypeOf<Resource<fs.WriteStream>>();
expectTypeOf(reading(async () => fs.createReadStream('a'))).toEqualTypeOf<
  Resource<fs.ReadStream>
>();
void new Response(streamRequest(response, () => ['text', new Uint8Array()]));
// @ts-expect-error A chunk is text or bytes.
streamRequest(response, () => [{ id: 1 }]);
