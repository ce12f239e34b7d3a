import { randomBytes } from 'node:crypto';
import { wipeBytesIn } from '../../../ocf/key-bytes.js';
import { checkedCopyOf } from '../../../ocf/keys/checks.js';
import type { KeyKind, KeyOperation, KeyOutcome, KeyResult } from '../../../ocf/keys/operations.js';
import { EXCHANGES } from './exchanges.js';
import { KeyCache } from './key-cache.js';
import { modExp, modExpCrt } from './mod-exp.js';
import { rsaPrivate, rsaPublic, signData, verifyData } from './signatures.js';

/** Does any operation now, on the calling thread. It never throws. */
export function performKeyOperation<Kind extends KeyKind>(
  operation: KeyOperation<Kind> & { kind: Kind },
  keys = new KeyCache(),
): KeyOutcome<Kind> {
  let copy: KeyOperation | undefined;
  try {
    copy = checkedCopyOf(operation);
    return { status: 'ok', result: resultOf(copy, keys) };
  } catch (error) {
    return { status: 'EINVAL', message: (error as Error).message };
  } finally {
    if (copy) wipeBytesIn(copy);
  }
}

function resultOf(operation: KeyOperation, keys: KeyCache): KeyResult {
  switch (operation.kind) {
    case 'exchange-start':
      return EXCHANGES[operation.group]().start();
    case 'exchange-answer':
      return EXCHANGES[operation.group]().answer(operation.peerValue);
    case 'exchange-finish':
      return { shared: EXCHANGES[operation.group]().finish(operation.secret, operation.peerValue) };
    case 'sign':
      return { signature: signData(keys.private(operation.key), operation) };
    case 'verify':
      return { isValid: verifyData(keys.public(operation.publicKey), operation) };
    case 'mod-exp':
      return { value: modExp(operation.base, operation.exponent, operation.modulus) };
    case 'mod-exp-crt':
      return { value: modExpCrt(operation) };
    case 'rsa-private':
      return { data: rsaPrivate(keys.private(operation.key), operation) };
    case 'rsa-public':
      return { data: rsaPublic(keys.public(operation.publicKey), operation) };
    case 'random':
      return { bytes: randomBytes(operation.length) };
  }
}
