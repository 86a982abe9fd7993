import { isUtf8 } from 'node:buffer';
import { badLine } from './errors.ts';

export interface Line {
  readonly number: number;
  readonly text: string;
}

/** Without a limit, a file with no line feeds would be read into memory whole. */
const LONGEST = 1_000_000;

/**
 * Gives the lines that are not blank. Unlike `readline` it splits at line feeds only, refuses what
 * is not UTF-8, and reads no further than it is asked to.
 */
export async function* readLines(chunks: AsyncIterable<Buffer>): AsyncGenerator<Line> {
  let number = 1;
  let rest = Buffer.alloc(0);
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    for (let end; (end = rest.indexOf('\n')) !== -1; number++) {
      const text = decode(rest.subarray(0, end), number);
      rest = rest.subarray(end + 1);
      if (text) yield { number, text };
    }
    checkLength(rest, number);
  }
  const text = decode(rest, number);
  if (text) yield { number, text };
}

function decode(bytes: Buffer, number: number): string {
  checkLength(bytes, number);
  // UTF-16 with no byte-order mark can pass for UTF-8, but JSON never has a zero byte.
  if (!isUtf8(bytes) || bytes.includes(0)) {
    throw badLine(number, 'not UTF-8 text. Save the file as UTF-8.');
  }
  // This also takes off a byte-order mark, and the CR of a CRLF.
  return bytes.toString().trim();
}

function checkLength(bytes: Buffer, number: number): void {
  if (bytes.length > LONGEST) {
    throw badLine(number, 'longer than 1 MB. End each row with a line feed.');
  }
}
