import type { AccessCache } from '../../organizations/access-cache';
import type { Revocations } from '../../revocation/revocations';
import type { SigningKey } from '../../tokens/key-source';
import type { KnownCaller } from './known-caller';

/** For this long, one look at the wall clock, the signing key and the state of Redis serves all. */
const REUSE_MS = 0.25;

/** Checks what can overturn a known caller's decisions without ending a cache entry. */
export class Standing {
  private lookedAt = -Infinity;
  /** Whether both the revocations and the copies of roles are known to be current. */
  private isInStep = false;
  /** The second on `monotonicNow()` and on the wall clock in which this look stops serving. */
  private second = 0;
  private epochSecond = 0;
  private trustedKey: SigningKey | undefined = undefined;

  constructor(
    private readonly revocations: Revocations,
    private readonly cache: AccessCache,
  ) {}

  holds(known: KnownCaller, now: number): boolean {
    if (Math.abs(now - this.lookedAt) >= REUSE_MS) this.look(now);
    return (
      this.isInStep &&
      this.second < known.until &&
      this.epochSecond < known.expiresAt &&
      (known.key === this.trustedKey || this.trusts(known.key, now)) &&
      (known.cleanIn === this.revocations.version || this.isStillClean(known))
    );
  }

  private look(now: number): void {
    const end = now + REUSE_MS;
    this.lookedAt = now;
    this.isInStep = this.revocations.isCurrentAt(end) && this.cache.vouchesForCopies(end);
    this.second = Math.floor(end / 1000);
    this.epochSecond = Math.floor((Date.now() + Math.ceil(REUSE_MS)) / 1000);
    this.trustedKey = undefined;
  }

  private trusts(key: SigningKey | undefined, now: number): boolean {
    if (key?.isTrusted(now) === false) return false;
    this.trustedKey = key;
    return true;
  }

  private isStillClean(known: KnownCaller): boolean {
    if (this.revocations.entryAgainst(known.token)) return false;
    known.cleanIn = this.revocations.version;
    return true;
  }
}
