// The build keeps this file apart, so that it runs before vitest does: in global set-up, vitest 3
// throws as it loads.

import manifest from 'vitest/package.json' with { type: 'json' };
import { withCode } from '../errors/classes.js';

/** @param flaw - What is wrong with the installed vitest. */
export function unsupportedVitest(flaw: string): Error {
  const message = `tenure/vitest needs vitest 4.1 or 5, but found vitest ${manifest.version}, which ${flaw}. Tenure's other entries work without it.`;
  return withCode(new Error(message), 'TENURE_UNSUPPORTED_PEER');
}

const [major = 0, minor = 0] = manifest.version.split('.').map(Number);
if (major < 4 || (major === 4 && minor < 1)) throw unsupportedVitest('is too old');
