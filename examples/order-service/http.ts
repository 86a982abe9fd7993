import { createServer, type IncomingMessage, type Server } from 'node:http';
import { CancelledError, TimeoutError, type Health, type Scope } from 'tenure';
import { runRequest } from 'tenure/node';
import { OutOfStock, type Orders } from './orders.ts';

type Answer = [status: number, body: unknown];

const LONGEST_BODY = 10_000;

export function createApi(orders: Orders, health: () => Health): Server {
  async function route(scope: Scope, request: IncomingMessage): Promise<Answer> {
    const target = `${request.method} ${request.url}`;
    if (target === 'GET /ready') return [health().ready ? 200 : 503, health()];
    if (target === 'POST /orders') return await placeOrder(scope, orders, await readJson(request));
    const id = /^GET \/orders\/(\d{1,9})$/.exec(target)?.[1];
    const order = id && (await orders.find(Number(id)));
    return order ? [200, order] : [404, { error: 'Not found.' }];
  }

  return createServer((request, response) => {
    void runRequest(response, (scope) => route(scope, request), { timeout: 30_000 })
      .catch((error: unknown) => answerFor(error, request))
      .then(([status, body]) => {
        response.writeHead(status, { 'content-type': 'application/json' });
        response.end(JSON.stringify(body));
      });
  });
}

function answerFor(error: unknown, { method, url }: IncomingMessage): Answer {
  if (error instanceof OutOfStock) return [409, { error: error.message }];
  if (error instanceof CancelledError || error instanceof TimeoutError) {
    return [503, { error: 'Nothing was ordered. Try again.' }];
  }
  console.error('%s %s failed:', method, url, error);
  return [500, { error: 'Something went wrong.' }];
}

async function placeOrder(scope: Scope, orders: Orders, body: unknown): Promise<Answer> {
  const { item, quantity } = Object(body) as Record<string, unknown>;
  const isItem = typeof item === 'string' && /^\P{C}{1,100}$/u.test(item);
  const isQuantity = typeof quantity === 'number' && Number.isInteger(quantity);
  if (!isItem || !isQuantity || quantity < 1 || quantity > 1000) {
    return [400, { error: 'Send JSON with an item, and a quantity from 1 to 1000.' }];
  }
  return [201, await orders.placeIn(scope, item, quantity)];
}

/** Gives `undefined` for a body that is too long, cut short or not JSON. */
async function readJson(request: IncomingMessage): Promise<unknown> {
  try {
    let text = '';
    for await (const chunk of request.setEncoding('utf8')) {
      if (text.length <= LONGEST_BODY) text += chunk;
    }
    return text.length <= LONGEST_BODY ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}
