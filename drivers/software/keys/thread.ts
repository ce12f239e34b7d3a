import { serveKeyOperations } from '../../key-threads.js';
import { KeyCache, performKeyOperation } from './perform.js';
import { withSelfTest } from './self-test.js';

const keys = new KeyCache();
serveKeyOperations(withSelfTest((operation) => performKeyOperation(operation, keys)));
