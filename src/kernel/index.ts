// The kernel's only door. Code outside reads a lifetime, and changes it only through these.

// Making and finding lifetimes
export { openLifetime, sourceIn, stackLifetime } from './tree/create.js';
export { enclosingScope, lifetimeKey, lifetimeOf } from './tree/lifetime.js';
export type { Lifetime, Supervisor } from './tree/lifetime.js';
export { entriesIn } from './tree/lists.js';
export { closeDownTo, heirOf, move } from './tree/move.js';

// Running work in them, and cancelling it
export { afterAbandoned, hasStrays, noteAbandoned, noteStray } from './run/abandoned.js';
export { acquire } from './run/acquire.js';
export { cancel, CancelListener, giveUpOn, isGivenUp, signalFor } from './run/cancellation.js';
export { timeLeft, type Client, type Job } from './run/job.js';
export { Promised } from './run/promised.js';
export { Recovery } from './run/recovery.js';
export { addTask, runTask, TaskJob } from './run/task.js';
export type { Request } from './run/tries.js';
export { canOpenValue, closeValue, openValue, outliveLender, stackValue } from './run/value.js';
export { writeOff } from './run/write-off.js';

// Giving them cleanups, and closing them
export { claim, share } from './close/claims.js';
export { Cleanup } from './close/cleanup.js';
export { close } from './close/close.js';
export { declareUse } from './close/order.js';
export { decide } from './close/outcome.js';
export { closeAsync, whenIdle } from './close/promises.js';
export { cleanUpNow, refusal, register } from './close/register.js';

// How work ends, and who hears of it
export { asCancellation, isEchoOf } from './failure/echo.js';
export { cancelled, DONE, Failure, type Ending } from './failure/ending.js';
export { fail, handOn } from './failure/fail.js';
export { report } from './failure/report.js';
export { shareWithOwner } from './failure/share.js';

// Explaining
export { expectCancellation, noticeIfDropped } from './explain/dropped.js';
export { stopExplaining } from './explain/failed.js';
export { noteLoss, watchLosses } from './explain/losses.js';
export { printAsTree, snapshot } from './explain/snapshot.js';
export { describeStuck, explainSlowOpening, stuckIn } from './explain/stuck.js';
export { traceWait } from './explain/tracing.js';
export { trackScopes } from './explain/tracker.js';
export { pollWaitsOn, Wait } from './explain/wait.js';
