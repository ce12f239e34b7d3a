// A device that moves no packets. Its description says how it misbehaves in the packet thread.
export function attachDevice(_dataplane, _id, { slowWrite, hang }) {
  if (slowWrite) {
    queueMicrotask(() => {
      Atomics.wait(slowWrite, 0, 0, 100);
      slowWrite[0] = 1;
    });
  }
  if (hang) {
    setTimeout(() => {
      Atomics.store(hang, 0, 1);
      Atomics.wait(hang, 0, 1, 120_000);
    }, 20);
  }
  return { detach() {} };
}
