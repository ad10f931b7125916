import type { Type } from '@nestjs/common';
import type { Identity } from '../../callers/credential-source';
import type { Access } from '../../organizations/access';
import type { CacheEntry, Dependent } from '../../support/expiring-cache';
import type { SigningKey } from '../../tokens/key-source';
import { keyOf } from '../../tokens/token-cache';
import type { VerifiedToken } from '../../tokens/verified-token';
import type { Evaluation } from '../evaluation';
import type { PolicyView } from '../extensions';
import type { Route } from '../route';

type Source = Readonly<CacheEntry<unknown>>;

/** The stages run at least this often, even if nothing has changed. */
const MAX_LIFE_MS = 60_000;
const MAX_ROUTES = 32;
/** Starting anew costs more than the stages, and a service may change organization on each call. */
const CALLS_ELSEWHERE = 16;

/**
 * The routes on which one token header has been allowed, in at most one organization. It ends with
 * the first of the cache entries that those decisions read.
 *
 * Each further object that a request touches is a miss in the processor's cache. So fields of other
 * objects are repeated here, and times are whole seconds, which V8 stores in place.
 */
export class KnownCaller implements Dependent {
  readonly header: string;
  readonly organizationId: string | undefined;
  /** The one of `routes` that was called last. */
  private route: Route;
  /** The version of the revocation list in which the token was last found clean. */
  cleanIn: number;
  /** The token cache's turn in which it was last told that the token is in use. */
  usedIn = -1;
  /** The second on `monotonicNow()` at which it ends. */
  readonly until: number;
  /** The epoch second in which the token expires. */
  readonly expiresAt: number;
  readonly key: SigningKey | undefined;
  readonly identity: Identity;
  readonly access: Access | undefined;
  private readonly rolePolicy: PolicyView | undefined;
  readonly token: VerifiedToken;
  private callsElsewhere = 0;
  private readonly routes: Route[];
  private readonly sources: readonly Source[];
  private readonly index: Map<number, KnownCaller>;

  /** `allowed` has passed every stage, as the holder of `token`, and has read `sources`. */
  constructor(
    header: string,
    token: VerifiedToken,
    allowed: Evaluation,
    sources: readonly Source[],
    index: Map<number, KnownCaller>,
  ) {
    const until = Math.min(allowed.now + MAX_LIFE_MS, ...sources.map((source) => source.until));
    this.header = header;
    this.organizationId = allowed.organizationId;
    this.route = allowed.route;
    this.cleanIn = token.cleanIn;
    this.until = Math.floor(until / 1000);
    this.expiresAt = Math.floor(token.expiresAt / 1000);
    this.key = token.key;
    this.identity = allowed.identity as Identity;
    this.access = allowed.access;
    this.rolePolicy = allowed.access?.role.policy;
    this.token = token;
    this.routes = [allowed.route];
    this.sources = sources;
    this.index = index;
  }

  /** The handler's route, if the caller has been allowed on it. */
  routeOf(controller: Type, handler: unknown): Route | undefined {
    return isRouteOf(this.route, controller, handler)
      ? this.route
      : this.turnTo(controller, handler);
  }

  /** The policy that the route's permissions were decided by. */
  policyOn({ requirements, permissionsFrom }: Route): PolicyView | undefined {
    if (requirements.length === 0) return undefined;
    return permissionsFrom === 'token' ? this.token.policy : this.rolePolicy;
  }

  /** Whether a decision for this header read nothing but what this one rests on. */
  covers(token: VerifiedToken, { organizationId, access }: Evaluation): boolean {
    if (token !== this.token) return false;
    if (organizationId === undefined) return true;
    return (
      organizationId === this.organizationId &&
      access?.membership === this.access?.membership &&
      access?.role === this.access?.role
    );
  }

  /** Counts a call in another organization, and says whether it is too early to follow it there. */
  staysDespite({ organizationId }: Evaluation): boolean {
    const isElsewhere =
      organizationId !== undefined &&
      this.organizationId !== undefined &&
      organizationId !== this.organizationId;
    return isElsewhere && ++this.callsElsewhere < CALLS_ELSEWHERE;
  }

  add(route: Route): void {
    if (!this.routes.includes(route) && this.routes.push(route) > MAX_ROUTES) this.routes.shift();
    this.route = route;
  }

  begin(): void {
    const key = keyOf(this.header);
    this.index.get(key)?.end();
    this.index.set(key, this);
    for (const source of this.sources) source.addDependent(this);
    this.token.shareWith(this.header);
  }

  end(): void {
    this.index.delete(keyOf(this.header));
    for (const source of this.sources) source.removeDependent(this);
  }

  private turnTo(controller: Type, handler: unknown): Route | undefined {
    const route = this.routes.find((one) => isRouteOf(one, controller, handler));
    if (route) this.route = route;
    return route;
  }
}

/** An inherited method is another route in each class. */
function isRouteOf(route: Route, controller: Type, handler: unknown): boolean {
  return route.handler === handler && route.controller === controller;
}
