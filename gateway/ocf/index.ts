// The library `espgate/ocf` (docs/reference/producers.md). Each name is a promise to its users.
export { attachDrivers } from '../../drivers/index.js';
export { Framework } from '../../ocf/framework.js';
export { stateOf } from '../../ocf/producer.js';
export { CryptoError, keyOperation, openSession } from '../../ocf/promises.js';
export { Request } from '../../ocf/request.js';
export { CryptoClient } from './service/client.js';

export type { AlgorithmName, SessionParams } from '../../ocf/algorithms.js';
export type { Batch } from '../../ocf/producer.js';
export type { KeyKind, KeyOperation, KeyResult } from '../../ocf/keys/operations.js';
export type { KeyProducer } from '../../ocf/keys/operations.js';
export type { Producer } from '../../ocf/producer.js';
export type { CryptoSession, CryptResult, Message } from '../../ocf/promises.js';
export type { Session } from '../../ocf/session.js';
export type { ServiceInfo } from './service/info.js';
