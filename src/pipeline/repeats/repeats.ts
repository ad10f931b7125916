import { Injectable, type ExecutionContext } from '@nestjs/common';
import type { IncomingHttpHeaders } from 'node:http';
import { Authenticator } from '../../callers/authenticator';
import { AuthConfig } from '../../config/auth-config';
import { AuthLog } from '../../errors/auth-log';
import { AccessCache } from '../../organizations/access-cache';
import { ORG_ID_HEADER } from '../../organizations/organization-id';
import { Revocations } from '../../revocation/revocations';
import { monotonicNow } from '../../support/clock';
import { keyOf, type TokenCache } from '../../tokens/token-cache';
import { TokenVerifier } from '../../tokens/token-verifier';
import { VerifiedToken } from '../../tokens/verified-token';
import type { HttpRequest } from '../../transports/http-request';
import { HttpCall } from '../../transports/http.transport';
import { Evaluation } from '../evaluation';
import type { Route } from '../route';
import { lastStageOf, Stage } from '../stage';
import { OrganizationStage } from '../stages/organization.stage';
import { KnownCaller } from './known-caller';
import { Standing } from './standing';

/**
 * Gives an HTTP request the allow that the stages gave an earlier one with the same token header,
 * organization and route, while all that they read still stands. It reads no rule and refuses
 * nobody: in any doubt, the stages run.
 */
@Injectable()
export class Repeats {
  /** At most one for each entry of the token cache, under the same key. */
  private readonly index = new Map<number, KnownCaller>();
  private readonly tokens: TokenCache;
  private readonly standing: Standing;
  private readonly userHeader: string;

  constructor(
    private readonly config: AuthConfig,
    private readonly authenticator: Authenticator,
    private readonly organization: OrganizationStage,
    private readonly cache: AccessCache,
    private readonly log: AuthLog,
    verifier: TokenVerifier,
    revocations: Revocations,
  ) {
    this.tokens = verifier.cache;
    this.standing = new Standing(revocations, cache);
    this.userHeader = config.callers.userHeader;
  }

  /** The finished evaluation, if a guard of `stage` has met a repeat. */
  recall(context: ExecutionContext, stage: Stage): Evaluation | undefined {
    if (this.index.size === 0 || context.getType() !== 'http') return undefined;
    // Other packages call guards under this type too, with arguments of their own.
    const request = context.getArgByIndex<Partial<HttpRequest> | undefined>(0);
    const headers = request?.headers;
    const header = headers?.[this.userHeader];
    if (!headers || typeof header !== 'string' || Evaluation.of(request)) return undefined;

    // The order is for speed. A reading of the clock waits for all earlier reads of memory, and
    // asking for the lengths has both strings fetched while the other checks run.
    const now = monotonicNow();
    const known = this.index.get(keyOf(header));
    if (known?.header.length !== header.length || known.organizationId?.length === 0) return;
    const route = known.routeOf(context.getClass(), context.getHandler());
    const isRepeat =
      route !== undefined &&
      this.standing.holds(known, now) &&
      this.isAsUsual(route, stage, headers) &&
      (route.organization === undefined || known.organizationId === headers[ORG_ID_HEADER]) &&
      known.header === header;
    if (!isRepeat) return undefined;
    if (known.usedIn !== this.tokens.turn) this.keepCached(known, now);

    const call = new HttpCall(request as HttpRequest, context.getArgByIndex(1));
    const evaluation = new Evaluation(route, call, now);
    evaluation.repeat(known, known.policyOn(route));
    if (this.log.events.wants.cache) this.reportLookups(evaluation);
    return evaluation;
  }

  /** For a call that one guard of `stage` has taken through every stage, with no wait. */
  remember(allowed: Evaluation, stage: Stage): void {
    const { route, call, now, access, policy } = allowed;
    const token = allowed.identity?.user;
    // Anything else is an API key, a user of the app's own, or what `mapUser` has made of a token.
    if (!(token instanceof VerifiedToken) || !(call instanceof HttpCall)) return;
    // A sender's proof and the app's `rolePolicies` function may answer otherwise next time.
    const isFixedPolicy =
      policy === undefined || policy === token.policy || policy === access?.role.policy;
    if (token.binding || !isFixedPolicy) return;
    if (!route.isRepeatable || !this.isAsUsual(route, stage, call.headers)) return;
    const header = call.headers[this.userHeader];
    if (typeof header !== 'string') return;

    const held = this.index.get(keyOf(header));
    if (held?.staysDespite(allowed) || !this.authenticator.presents(call, token)) return;
    if (held?.header === header && held.covers(token, allowed) && this.standing.holds(held, now)) {
      return held.add(route);
    }
    const entry = this.tokens.entryOf(token, now);
    const copies = access ? this.cache.copiesOf(token, access, now) : [];
    if (!entry || !copies) return;
    const known = new KnownCaller(header, token, allowed, [entry, ...copies], this.index);
    if (this.standing.holds(known, now)) known.begin();
  }

  /** Whether this guard runs every stage, on this package's services and the one token header. */
  private isAsUsual(route: Route, stage: Stage, headers: IncomingHttpHeaders): boolean {
    return (
      lastStageOf(stage, route, this.config) === Stage.Permissions &&
      this.authenticator.goesByUserHeader(headers) &&
      !this.organization.isOverridden
    );
  }

  /** Or the busiest tokens would look idle to the cache, and make way for new ones. */
  private keepCached(known: KnownCaller, now: number): void {
    known.usedIn = this.tokens.turn;
    this.tokens.entryOf(known.token, now);
  }

  private reportLookups({ access }: Evaluation): void {
    this.log.events.lookedUp('token', 'memory');
    if (access) this.cache.reportCopiesRead();
  }
}
