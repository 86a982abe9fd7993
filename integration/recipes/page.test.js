import { expect, test } from 'vitest';
import { compile } from '../../test/support/pages.js';
import { folder } from './support.js';

test('every recipe compiles', async () => {
  expect(await compile(folder)).toMatchObject({ code: 0, stdout: '' });
});
