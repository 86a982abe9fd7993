// Tells which of the process's settings hold on this thread.

import { getDefaultResultOrder } from 'node:dns';
import { writeFileSync } from 'node:fs';
import { globalAgent, maxHeaderSize } from 'node:http';
import tls from 'node:tls';

function attempt(action) {
  try {
    return action() ?? 'done';
  } catch (error) {
    return error.code;
  }
}

export const settings = (file) => ({
  write: attempt(() => writeFileSync(file, '')),
  tls: tls.DEFAULT_MIN_VERSION,
  authorities: tls.getCACertificates?.().length,
  proxy: globalAgent.options.proxyEnv?.HTTP_PROXY,
  dns: getDefaultResultOrder(),
  maxHeaderSize,
  isFrozen: Object.isFrozen(Array.prototype),
  hasGc: 'gc' in globalThis,
  preloads: globalThis.preloads,
  nodeOptions: process.env.NODE_OPTIONS,
});
