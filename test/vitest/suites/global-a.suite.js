import { expect, inject, test } from 'vitest';

test('reads it', () => expect(inject('url')).toBe('db://host'));
