/** When and where a lifetime or a cleanup was made. */
export interface Birth {
  readonly age: number;
  readonly origin: string | undefined;
}

export interface Registrar {
  note(born: object): void;
  birthOf(born: object): Birth | undefined;
}

/** Set only while something tracks scopes, so that nothing else pays for it. */
export const tracking: { registrar: Registrar | undefined } = { registrar: undefined };
