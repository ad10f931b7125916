import { LRUCache } from 'lru-cache';
import { monotonicNow } from './clock';

/** Something that was worked out from an entry, and must end when the entry leaves its cache. */
export interface Dependent {
  end(): void;
}

/** It may be kept, to skip a lookup: once it has left its cache, it has no value and has ended. */
export class CacheEntry<T> {
  private dependents: Set<Dependent> | undefined = undefined;

  constructor(
    public value: T | undefined,
    public until: number,
  ) {}

  addDependent(dependent: Dependent): void {
    (this.dependents ??= new Set()).add(dependent);
  }

  removeDependent(dependent: Dependent): void {
    if (this.dependents?.delete(dependent) && this.dependents.size === 0) {
      this.dependents = undefined;
    }
  }

  end(): void {
    this.value = undefined;
    this.until = -Infinity;
    for (const dependent of this.dependents ?? []) dependent.end();
  }
}

/** A bounded cache whose entries end at a time on `monotonicNow()`. The least used go first. */
export class ExpiringCache<T, Key extends string | number = string> {
  private readonly entries: LRUCache<Key, CacheEntry<T>>;

  /** `maxWeight` bounds the sum of the entries' weights, for values that differ in size. */
  constructor(maxEntries: number, maxWeight: number = maxEntries) {
    this.entries = new LRUCache<Key, CacheEntry<T>>({
      max: maxEntries,
      maxSize: maxWeight,
      dispose: (entry) => entry.end(),
    });
  }

  get(key: Key, now: number = monotonicNow()): T | undefined {
    return this.entry(key, now)?.value;
  }

  entry(key: Key, now: number): Readonly<CacheEntry<T>> | undefined {
    const entry = this.entries.get(key);
    if (entry === undefined || now < entry.until) return entry;
    this.entries.delete(key);
    return undefined;
  }

  set(key: Key, value: T, until: number, weight: number = 1): void {
    this.entries.set(key, new CacheEntry(value, until), { size: weight });
  }

  delete(key: Key): void {
    this.entries.delete(key);
  }

  clear(): void {
    if (this.entries.size > 0) this.entries.clear();
  }
}
