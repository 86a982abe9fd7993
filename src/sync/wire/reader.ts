import type { Decoder } from './decode.js';
import { Head, Mark, type Reference } from './format.js';

const float = new Float64Array(1);
const floatUnits = new Uint16Array(float.buffer);

const codesOfLength: number[][] = [];

export interface Resolver {
  /** Gives what stands on this thread for something on the other, a property of `holder`. */
  resolve(reference: Reference, holder: object | undefined): unknown;
}

/** A message that is being read. */
export class Reader {
  readonly units: Uint16Array;
  /** Has read what went ahead of this message, if anything did. */
  ahead: Decoder | undefined;
  #at: number = Head.Length;
  #attachments: unknown[] | undefined;
  #attached = 0;
  #bytes: Buffer | undefined;

  constructor(units: Uint16Array) {
    this.units = units;
  }

  /** Starts on the message that is now in the units. */
  open(attachments: unknown[] | undefined): this {
    this.#at = Head.Length;
    this.#attachments = attachments;
    this.#attached = 0;
    this.ahead = undefined;
    return this;
  }

  unit(): Mark {
    // oxlint-disable-next-line typescript/no-unsafe-enum-assignment
    return this.units[this.#at++] as Mark;
  }

  /** Reads a number, which the protocol may say is a member of some enum. */
  // oxlint-disable-next-line typescript/no-unnecessary-type-parameters
  number<T extends number = number>(): T {
    return this.leaf(this.unit()) as T;
  }

  string(): string {
    return this.leaf(this.unit()) as string;
  }

  list(): unknown[] {
    const values = [];
    for (let left = this.number(); left > 0; left--) values.push(this.leaf(this.unit()));
    return values;
  }

  /** Reads the rest of the primitive or attachment that `unit` leads. */
  leaf(unit: Mark): unknown {
    if (unit < Mark.Undefined) return unit;
    if (unit >= Mark.ShortString) return this.#shortString(unit);
    if (unit === Mark.True || unit === Mark.False) return unit === Mark.True;
    if (unit === Mark.Null) return null;
    if (unit === Mark.Undefined) return undefined;
    if (unit === Mark.Float) return this.#float();
    return unit === Mark.Attached ? this.#attachment() : this.#longString(unit === Mark.Utf16);
  }

  #float(): number {
    for (let i = 0; i < 4; i++) floatUnits[i] = this.unit();
    return float[0] as number;
  }

  #shortString(unit: number): string {
    const { units } = this;
    const at = this.#at;
    const length = unit - Mark.ShortString;
    this.#at = at + length;
    const codes = (codesOfLength[length] ??= []);
    for (let i = 0; i < length; i++) codes[i] = units[at + i] as number;
    return String.fromCharCode(...codes);
  }

  #longString(isWide: boolean): string {
    const size = this.number() * (isWide ? 2 : 1);
    const { buffer, byteOffset, byteLength } = this.units;
    const start = this.#at * 2;
    this.#at += (size + 1) >> 1;
    this.#bytes ??= Buffer.from(buffer, byteOffset, byteLength);
    return this.#bytes.toString(isWide ? 'utf16le' : 'latin1', start, start + size);
  }

  #attachment(): unknown {
    const attachments = this.#attachments as unknown[];
    const value = attachments[this.#attached++];
    // An idle bridge must not keep the last result alive.
    if (this.#attached === attachments.length) this.#attachments = undefined;
    return value;
  }
}
