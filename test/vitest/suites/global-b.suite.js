import { inject, test } from 'vitest';
import { raise } from './support.js';

test('reads it and fails', () => raise(inject('url'))());
