// What a peer that has the keys can send to IKE: one message is changed before it is encrypted.
import { MessageCipher } from '#ipsec/ike/message/encrypted.js';
import { converse, SCENARIOS } from '../support/conversation.js';
import { pick, prefixed } from '../support/input.js';

const SPIS_BYTES = 16;
const MESSAGE_LENGTH_OFFSET = 24;
const HEADER_BYTES = 28;
const PAYLOAD_LENGTH_OFFSET = 30;

/** `edit` gets each message without its SPIs, and may return another. */
function converseWith(scenario, edit, isOver) {
  const { seal } = MessageCipher.prototype;
  let count = 0;
  MessageCipher.prototype.seal = function (headers, plain, randomBytes) {
    const edited = edit(Buffer.concat([headers.subarray(SPIS_BYTES), plain]), count++);
    if (edited === undefined) return seal.call(this, headers, plain, randomBytes);
    const front = Buffer.from(headers);
    const body = edited.subarray(edited.copy(front, SPIS_BYTES));
    const length = front.length + this.sealedLength(body.length);
    front.writeUInt32BE(length, MESSAGE_LENGTH_OFFSET);
    front.writeUInt16BE(length - HEADER_BYTES, PAYLOAD_LENGTH_OFFSET);
    return seal.call(this, front, body, randomBytes);
  };
  try {
    converse(scenario, () => {}, isOver);
  } finally {
    MessageCipher.prototype.seal = seal;
  }
}

export function seeds() {
  const messages = [];
  for (const [number, scenario] of SCENARIOS.entries()) {
    converseWith(scenario, (message, at) => void messages.push(prefixed([number, at], message)));
  }
  return messages;
}

export function fuzz(input) {
  const [scenario, moment = 0] = input;
  let isDone = false;
  const edit = (_message, at) => {
    if (at !== moment % 64) return undefined;
    isDone = true;
    return input.subarray(2);
  };
  converseWith(pick(SCENARIOS, scenario), edit, () => isDone);
}
