import { isAbsolute } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { ResourceLimits } from 'node:worker_threads';
import {
  badArgument,
  checkDuration,
  checkNumber,
  checkOptions,
  isObject,
  mismatch,
} from '../../errors/checks.js';
import { describe } from '../../errors/text.js';
import type { BridgeOptions } from '../types.js';

export const TIMEOUT_VARIABLE = 'TENURE_BRIDGE_TIMEOUT';

/** What each of a bridge's workers is started with. */
export interface Launch {
  readonly url: string;
  readonly timeout: number;
  readonly isTimeoutDefault: boolean;
  readonly startTimeout: number;
  /** For each wait in releasing handles: a very short `timeout` must not cut cleanup. */
  readonly closeTimeout: number;
  readonly resourceLimits: ResourceLimits;
}

export function checkLaunch(module: unknown, options: BridgeOptions | undefined): Launch {
  const url = moduleUrl(module);
  checkOptions(options, {
    timeout: checkDuration,
    startTimeout: checkDuration,
    resourceLimits: checkResourceLimits,
  });
  const resourceLimits = { ...options?.resourceLimits };
  // In less, a thread cannot even be set up to say that it has run out.
  resourceLimits.maxOldGenerationSizeMb &&= Math.max(resourceLimits.maxOldGenerationSizeMb, 8);
  const timeout = options?.timeout ?? defaultTimeout();
  return {
    url,
    timeout,
    closeTimeout: Math.max(timeout, 1000),
    isTimeoutDefault: options?.timeout === undefined,
    startTimeout: options?.startTimeout ?? 60_000,
    resourceLimits,
  };
}

function defaultTimeout(): number {
  const text = process.env[TIMEOUT_VARIABLE]?.trim();
  if (!text) return 30_000;
  const timeout = Number(text);
  checkDuration(TIMEOUT_VARIABLE, Number.isNaN(timeout) ? text : timeout);
  return timeout;
}

/** A relative path or a package name would resolve against this library, not against the caller. */
function moduleUrl(module: unknown): string {
  const text = isObject(module) && 'href' in module ? module.href : module;
  if (typeof text === 'string') {
    if (isAbsolute(text)) return pathToFileURL(text).href;
    if (/^(?:file|node|data):/.test(text) && URL.canParse(text)) return text;
  }
  throw badArgument(
    `module must be a file:, node: or data: URL, or an absolute path, got ${describe(text)}. ` +
      'For a package or a relative path, pass import.meta.resolve(specifier).',
  );
}

const checkMegabytes = checkNumber('a number of megabytes above 0', (size) => size > 0);

function checkResourceLimits(what: string, limits: unknown): void {
  if (!isObject(limits)) throw mismatch(what, 'an object', limits);
  checkOptions(limits, {
    maxOldGenerationSizeMb: checkMegabytes,
    maxYoungGenerationSizeMb: checkMegabytes,
    codeRangeSizeMb: checkMegabytes,
    stackSizeMb: checkMegabytes,
  });
}
