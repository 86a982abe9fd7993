/**
 * Runs a host or a job as a Node process, a server or a stream as a resource, and a request as a task.
 *
 * @packageDocumentation
 */

export { listen, type ListenOptions, type ListenPathOptions } from './listen.js';
export { runMain, type RunMainOptions } from './run-main.js';
export { runRequest, type RunRequestOptions } from './run-request.js';
export { streamRequest } from './stream-request.js';
export { reading, writing } from './streams.js';
