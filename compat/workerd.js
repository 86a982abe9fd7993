// Runs a Worker on Cloudflare's workerd: on loopback, and with no network to reach out to.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { build } from 'esbuild';
import { onTestFinished } from 'vitest';
import { ROOT, tempFolder } from '../test/support/process.js';

const { default: WORKERD } = createRequire(import.meta.url)('workerd');

const configFor = ({ date, flags = [] }) => `
  using Workerd = import "/workerd/workerd.capnp";
  const config :Workerd.Config = (
    services = [
      (name = "main", worker = (
        modules = [(name = "worker.js", esModule = embed "worker.js")],
        compatibilityDate = "${date}",
        compatibilityFlags = ${JSON.stringify(flags)},
        globalOutbound = "nowhere",
      )),
      (name = "nowhere", network = (allow = [])),
    ],
    sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
  );`;

/** A module with the built package in it, as a bundler for the edge makes one. */
export async function bundle(contents) {
  const stdin = { contents, resolveDir: ROOT };
  const alias = { tenure: join(ROOT, 'dist/index.js') };
  const options = { stdin, alias, bundle: true, format: 'esm', target: 'es2022', write: false };
  return (await build(options)).outputFiles[0].text;
}

/** Serves a module until the test ends. `ask` gives the JSON of a response. */
export async function startWorker(source, compatibility) {
  const folder = tempFolder({ 'worker.js': source, 'config.capnp': configFor(compatibility) });
  const child = spawn(WORKERD, ['serve', join(folder, 'config.capnp'), '--control-fd=3'], {
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  const [line] = await Promise.race([
    once(createInterface(child.stdio[3]), 'line'),
    once(child, 'close').then(() => []),
  ]);
  if (!line) throw new Error(`workerd did not start:\n${output}`);
  const { port } = JSON.parse(line);

  async function ask(path, timeout = 20_000) {
    const signal = AbortSignal.timeout(timeout);
    const response = await fetch(`http://127.0.0.1:${port}/${path}`, { signal });
    if (!response.ok) throw new Error(`/${path} gave ${response.status}:\n${output}`);
    return await response.json();
  }
  return { ask, output: () => output };
}
