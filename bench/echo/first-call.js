// Prints the milliseconds to import one library, and then to make its first call.

import { LIBRARIES } from './contestants.js';

const [specifier, connect] = LIBRARIES[process.argv[2]];
const start = performance.now();
const library = await import(specifier);
const imported = performance.now();
connect(library)(1);
console.log(JSON.stringify({ importing: imported - start, calling: performance.now() - imported }));
