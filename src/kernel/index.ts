// The kernel's only door. Code outside reads a lifetime, and changes it only through these.

// Making and finding lifetimes
export { openLifetime, rest, rouse, sourceIn, stackLifetime } from './tree/create.js';
export { encloses, enclosingScope, lifetimeKey, lifetimeOf } from './tree/lifetime.js';
export type { Lifetime, Supervisor } from './tree/lifetime.js';
export { move, closeDownTo } from './tree/move.js';

// Running functions in them
export { acquire, Acquisition } from './run/acquire.js';
export { type Client } from './run/job.js';
export { addTask, TaskJob } from './run/task.js';

// Holding values
export { claim, share } from './close/claims.js';
export { Cleanup } from './close/cleanup.js';
export { declareUse } from './close/order.js';
export { cleanUpNow, refusal, register } from './close/register.js';
export { hasAbandoned, noteAbandoned } from './run/abandoned.js';

// Ending them
export { cancel, giveUpOn, graceIn, signalFor, whenCancelled } from './run/cancellation.js';
export { close } from './close/close.js';
export { cancelled, DONE, Failure, isEchoOf, type Ending } from './failure/ending.js';
export { fail, handOn, shareWithOwner } from './failure/escalate.js';
export { decide, outcomeOf } from './close/outcome.js';

// Waiting, and explaining
export { printablePath } from './tree/path.js';
export { closeAsync, whenIdle } from './close/promises.js';
export { report } from './failure/report.js';
export { snapshot } from './explain/snapshot.js';
export { lookInto, pathsOf, stuckIn } from './explain/stuck.js';
export { activitiesIn, CloseOf } from './explain/targets.js';
export { trackScopes } from './explain/tracker.js';
export { pollWaitsOn, Wait } from './explain/wait.js';
export { waitsOf, type Target } from './explain/wait-graph.js';
export { Promised } from './run/promised.js';
export { expectCancellation, noticeIfDropped } from './explain/dropped.js';
