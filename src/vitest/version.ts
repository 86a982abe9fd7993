// The build gives this file a chunk of its own, so that it runs before vitest does: in global
// set-up, vitest 3 throws as it loads.

import { withCode } from '../errors/classes.js';

/** Not by a JSON import, which vitest's vm pools cannot link. */
function readVersion(): string | undefined {
  try {
    const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);
    return (require('vitest/package.json') as { version: string }).version;
  } catch {
    // Such as in a browser. A vitest that is too old is then known by what it lacks.
    return undefined;
  }
}

const version = readVersion();

/** @param flaw - What is wrong with the installed vitest. */
export function unsupportedVitest(flaw: string): Error {
  const found = version === undefined ? 'another version' : `vitest ${version}`;
  const message = `tenure/vitest needs vitest 4.1 or 5, but found ${found}, which ${flaw}. Tenure's other entries work without it.`;
  return withCode(new Error(message), 'TENURE_UNSUPPORTED_PEER');
}

if (/^(?:[0-3]|4\.0)\./.test(version ?? '')) throw unsupportedVitest('is too old');
