/**
 * Runs a host as a Node process, and a server as a resource.
 *
 * @packageDocumentation
 */

export { listen, type ListenOptions, type ListenPathOptions } from './listen.js';
export { runMain, type RunMainOptions } from './run-main.js';
