import type { Scope } from 'tenure';

export interface Gateway {
  /** Gives a receipt. The gateway charges an order once, however often it is asked. */
  charge(scope: Scope, orderId: number): Promise<string>;
}

interface Token {
  value: string;
  expiresIn: number;
}

/** A client of the payment gateway, whose tokens expire, and can be revoked before that. */
export function openGateway(owner: Scope, url: string): Gateway {
  async function logIn({ signal }: Scope): Promise<Token> {
    return await bodyOf<Token>(await fetch(`${url}/tokens`, { method: 'POST', signal }));
  }
  const tokens = owner.lazy(logIn, { timeout: 3000, maxAge: ({ expiresIn }) => expiresIn * 900 });

  async function send(scope: Scope, orderId: number): Promise<Response> {
    const token = await tokens.lease(scope);
    const response = await fetch(`${url}/charges/${orderId}`, {
      method: 'PUT',
      headers: { authorization: `Bearer ${token.value}` },
      signal: scope.signal,
    });
    // However many jobs find this token bad, there is one new login.
    if (response.status === 401) tokens.invalidate(token);
    return response;
  }

  return {
    async charge(scope, orderId) {
      let response = await send(scope, orderId);
      if (response.status === 401) response = await send(scope, orderId);
      return (await bodyOf<{ receipt: string }>(response)).receipt;
    },
  };
}

async function bodyOf<T>(response: Response): Promise<T> {
  if (!response.ok) throw new Error(`The gateway answered ${response.status}.`);
  return (await response.json()) as T;
}
