import { epochSeconds, monotonicNow } from '../support/clock';

const MAX_PACE = 2;

/**
 * The time by which entries are dropped, in epoch seconds. A dropped entry is gone from Redis too,
 * so a wall clock that jumps ahead, and may jump back, is followed only gradually.
 */
export class SweepClock {
  private seconds = epochSeconds();
  private readAt = monotonicNow();

  read(): number {
    const now = monotonicNow();
    this.seconds = Math.min(epochSeconds(), this.seconds + (MAX_PACE * (now - this.readAt)) / 1000);
    this.readAt = now;
    return this.seconds;
  }
}
