import { badLine } from './errors.ts';
import type { Line } from './lines.ts';

export interface User {
  /** The row as it was written. */
  readonly json: string;
  readonly email: string;
}

export async function* parseUsers(lines: AsyncIterable<Line>): AsyncGenerator<User> {
  for await (const line of lines) yield parseUser(line);
}

function parseUser({ number, text }: Line): User {
  let row: unknown;
  try {
    row = JSON.parse(text);
  } catch (error) {
    throw badLine(number, `not JSON. ${(error as SyntaxError).message}`);
  }
  if (typeof row !== 'object' || row === null || Array.isArray(row)) {
    throw badLine(number, 'not a JSON object.');
  }
  const email = 'email' in row && typeof row.email === 'string' ? row.email.trim() : '';
  if (!/^[^\s@]+@[^\s@]+$/.test(email)) {
    throw badLine(number, '"email" must be an address, such as "ada@example.com".');
  }
  if ('avatar' in row) throw badLine(number, '"avatar" is there already.');
  return { json: text, email };
}

/** The asynchronous step. A lookup in a database or a call to a service would go here. */
export async function addAvatar({ json, email }: User): Promise<string> {
  const hash = await crypto.subtle.digest('SHA-256', Buffer.from(email.toLowerCase()));
  // Added to the text, since parsing and printing the row would round a 64-bit id.
  return `${json.slice(0, -1)},"avatar":"${Buffer.from(hash).toString('hex')}"}`;
}
