/**
 * Runs a host as a Node process, a server as a resource, and a request as a task.
 *
 * @packageDocumentation
 */

export { listen, type ListenOptions, type ListenPathOptions } from './listen.js';
export { runMain, type RunMainOptions } from './run-main.js';
export { runRequest, type RunRequestOptions } from './run-request.js';
