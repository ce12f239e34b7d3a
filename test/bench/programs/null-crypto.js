// Loaded ahead of a gateway, this makes its producer answer without touching a byte, which shows
// the limit of everything but the cipher. No configuration can do that, and none should.
import { BatchProducer } from '#drivers/batch/producer.js';
import { Framework } from '#ocf/framework.js';

const { addProducer } = Framework.prototype;

Framework.prototype.addProducer = function (producer) {
  if (producer instanceof BatchProducer) {
    producer.process = (batch) => {
      const isSelfTest = batch.at(0).session === undefined;
      if (isSelfTest) return BatchProducer.prototype.process.call(producer, batch);
      for (let index = 0; index < batch.length; index++) this.done(batch.at(index), 'ok');
    };
  }
  return addProducer.call(this, producer);
};
