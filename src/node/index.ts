/**
 * Runs a host as a Node process, and an HTTP server as a resource.
 *
 * @packageDocumentation
 */

export { listen, type ListenOptions } from './listen.js';
export { runMain, type RunMainOptions } from './run-main.js';
