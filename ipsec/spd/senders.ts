// The children of one policy that may send. Of those that select a flow, the latest added takes it.
import type { Child } from '../sad/child.js';
import { Classifier } from './classifier.js';
import type { ClassifierRule } from './classifier.js';
import type { Flow } from './flow.js';
import type { Ranked } from './rule-rows.js';

/** Up to this many, trying each is quicker than a classifier, and takes no memory. */
const FEW = 8;

interface Sender extends Ranked {
  readonly child: Child;
  rules?: ClassifierRule[];
}

/** A list until it first outgrows `FEW`, and indexed from then on. */
export class Senders {
  /** The latest first. */
  #few: Sender[] = [];
  #many?: { classifier: Classifier<Sender>; byChild: Map<Child, Sender> };
  #lowestOrder = 0;
  #withPorts = 0;

  get usePorts(): boolean {
    return this.#withPorts > 0;
  }

  has(child: Child): boolean {
    return this.#many?.byChild.has(child) ?? this.#few.some((each) => each.child === child);
  }

  add(child: Child): void {
    this.delete(child);
    if (child.usesPorts) this.#withPorts += 1;
    this.#few = [{ child, order: --this.#lowestOrder, serial: 0 }, ...this.#few];
    if (this.#few.length > FEW) this.#many = { classifier: new Classifier(), byChild: new Map() };
    if (this.#many === undefined) return;
    for (const sender of this.#few.splice(0)) {
      sender.rules = this.#many.classifier.add(sender.child.traffic, sender);
      this.#many.byChild.set(sender.child, sender);
    }
  }

  delete(child: Child): void {
    if (!this.has(child)) return;
    if (child.usesPorts) this.#withPorts -= 1;
    this.#few = this.#few.filter((each) => each.child !== child);
    this.#many?.classifier.remove(this.#many.byChild.get(child)?.rules ?? []);
    this.#many?.byChild.delete(child);
  }

  /** For a flow that the policy itself is known to select. */
  find(flow: Flow): Child | undefined {
    const few = this.#few;
    for (let i = 0; i < few.length; i++) {
      const { child } = few[i];
      if (child.coversPolicy || child.traffic.selects(flow)) return child;
    }
    return this.#many?.classifier.lookup(flow)?.child;
  }
}
