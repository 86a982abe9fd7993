/**
 * Effect's effects, layers and schedules as Tenure's resources and policies, and the other way
 * round. Needs `effect` 4.
 *
 * @packageDocumentation
 */

import './peer.js';

export { fromEffect, fromLayer, fromSchedule } from './from-effect.js';
export { toEffect, toLayer } from './to-effect.js';
