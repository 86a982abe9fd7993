import { Bridge } from 'tenure/sync';
import { expect, test } from 'vitest';
import defineTests from './realm.cjs';

defineTests({ Bridge, expect, test });
