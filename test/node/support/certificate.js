// A self-signed certificate for localhost. Node can make a key and sign, but has no X.509 writer.

import { generateKeyPairSync, sign, X509Certificate } from 'node:crypto';

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size =
    length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}
const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(0x06, Buffer.from(hex, 'hex'));
const daysFromNow = (days) =>
  der(0x17, new Date(Date.now() + days * 864e5).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, ''));

const ECDSA_WITH_SHA256 = sequence(oid('2a8648ce3d040302'));
const COMMON_NAME = oid('550403');

const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
const name = sequence(der(0x31, sequence(COMMON_NAME, der(0x0c, 'localhost'))));
const claims = sequence(
  der(0x02, [1]),
  ECDSA_WITH_SHA256,
  name,
  sequence(daysFromNow(-1), daysFromNow(1)),
  name,
  publicKey.export({ type: 'spki', format: 'der' }),
);
const signed = sequence(
  claims,
  ECDSA_WITH_SHA256,
  der(0x03, [0], sign('sha256', claims, privateKey)),
);
const cert = new X509Certificate(signed).toString();

/** Options for a server. */
export const identity = { cert, key: privateKey.export({ type: 'pkcs8', format: 'pem' }) };
/** Options for its clients. */
export const trust = { ca: cert, servername: 'localhost' };
