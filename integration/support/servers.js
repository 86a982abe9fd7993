// Real servers as resources, each with a folder and a loopback port of its own:
//
//   const server = suiteFixture(postgres);
//   const { url, stop, start } = await server.get();

import { execFile, execFileSync, spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { chownSync, globSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { backoff } from 'tenure';
import { listen } from 'tenure/node';

const host = '127.0.0.1';

/** PostgreSQL. `stop()` is a fast shutdown, and after `start()` the data is still there. */
export async function postgres(scope) {
  const folder = await scope.acquire(tempFolder);
  // It refuses to run as root.
  const user = process.getuid() === 0 ? idsOf('postgres') : {};
  if (user.uid) chownSync(folder, user.uid, user.gid);
  const options = { ...user, cwd: folder, env: { ...process.env, LC_ALL: 'C' } };
  const initdb = ['-D', folder, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-sync'];
  await promisify(execFile)(postgresProgram('initdb'), initdb, options);

  const port = await freePort(scope);
  const args = ['-D', folder, '-h', host, '-p', `${port}`, '-k', '', '-c', 'fsync=off'];
  const server = await restartable(scope, daemon(postgresProgram('postgres'), args, options));
  return { ...server, port, url: `postgres://postgres@${host}:${port}/postgres` };
}

/** Redis. After `stop()` and `start()` the data is still there. */
export async function redis(scope) {
  const folder = await scope.acquire(tempFolder);
  const port = await freePort(scope);
  const args = ['--bind', host, '--port', `${port}`, '--save', '', '--appendonly', 'yes'];
  const server = await restartable(scope, daemon('redis-server', args, { cwd: folder }));
  return { ...server, port, url: `redis://${host}:${port}` };
}

/** A server that accepts connections, and neither answers nor closes them. */
export async function silentServer(scope) {
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    socket.on('error', () => {}).resume();
    scope.onCancel(() => socket.destroy());
  });
  await scope.acquire(listen(server, { port: 0, host }));
  return { server, port: server.address().port };
}

/**
 * A port below those that the system hands out, so that no connection takes it while its server
 * is down.
 */
export async function freePort(scope) {
  await using probe = scope.child();
  const bind = (own) => listen(createServer(), { port: randomInt(15_000, 32_000), host })(own);
  const server = await probe.acquire(bind, { retry: backoff({ attempts: 20, delay: 0 }) });
  return server.address().port;
}

function tempFolder(scope) {
  const folder = mkdtempSync(join(tmpdir(), 'tenure-'));
  return scope.adopt(folder, () => rmSync(folder, { recursive: true, force: true }));
}

function idsOf(name) {
  const id = (flag) => Number(execFileSync('id', [flag, name], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/** Debian keeps these off the `PATH`. */
function postgresProgram(name) {
  return globSync(`/usr/lib/postgresql/*/bin/${name}`).toSorted().at(-1) ?? name;
}

async function restartable(scope, resource) {
  const running = scope.lazy(resource);
  await running.get();
  return { stop: () => running.reset(), start: () => running.get() };
}

/** A process that is open once it says so, in words that both servers use. */
function daemon(command, args, options) {
  return async function server(scope) {
    const child = spawn(command, args, { ...options, stdio: ['ignore', 'pipe', 'pipe'] });
    await once(child, 'spawn');
    const closed = once(child, 'close');
    scope.onCancel(() => (child.kill('SIGINT'), closed));

    let log = '';
    await new Promise((resolve, reject) => {
      const read = (text) => {
        log = log.slice(-4000) + text;
        if (/ready to accept connections/i.test(log)) resolve();
      };
      for (const stream of [child.stdout, child.stderr])
        stream.setEncoding('utf8').on('data', read);
      const failure = () => scope.signal.reason ?? new Error(`${command} exited:\n${log}`);
      closed.then(() => reject(failure()), reject);
    });
  };
}
