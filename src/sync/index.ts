/**
 * Calls async code from synchronous code, by running it in a worker thread. Node only.
 *
 * @packageDocumentation
 */

export { Bridge } from './bridge.js';
export { BridgeError } from './error.js';
export type { BridgeOptions, Handle, Synchronous } from './types.js';
