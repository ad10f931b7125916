// Each contender guards the same route, set up as its documentation shows. All of them check the
// signature, issuer, audience and expiry. Each loads only its own libraries.
const { createPublicKey } = require('node:crypto');
const { ForbiddenException, UnauthorizedException } = require('@nestjs/common');
const { APP_GUARD } = require('@nestjs/core');
const { CLIENT_ID, membershipKey, REALM, roleKey } = require('./people');
const { BUILD } = require('./prepare');

const requestOf = (context) => context.switchToHttp().getRequest();
const guardedBy = (canActivate) => ({
  providers: [{ provide: APP_GUARD, useValue: { canActivate } }],
});

function bearerOf({ headers: { authorization } }) {
  if (!authorization?.startsWith('Bearer ')) throw new UnauthorizedException();
  return authorization.slice(7);
}

function fastJwtCheck({ issuer, jwk }, more) {
  const verify = require('fast-jwt').createVerifier({
    key: createPublicKey({ key: jwk, format: 'jwk' }).export({ type: 'spki', format: 'pem' }),
    algorithms: ['RS256'],
    allowedIss: issuer,
    allowedAud: CLIENT_ID,
    cache: 10_000,
    ...more,
  });
  return (context) => {
    const request = requestOf(context);
    try {
      request.user = verify(bearerOf(request));
    } catch {
      throw new UnauthorizedException();
    }
    return true;
  };
}

function authModule({ issuer, origin, redisUrl, options }) {
  return require(BUILD).AuthModule.forRoot({
    authServerUrl: issuer,
    clientId: CLIENT_ID,
    clientSecret: 'secret',
    validationMode: 'offline',
    gatewayUrl: origin,
    redisUrl,
    ...options,
  });
}

const jwksUriOf = ({ issuer }) => `${issuer}/protocol/openid-connect/certs`;

/** Each gives its part of the Nest module, and the decorators for the route. */
module.exports = {
  none: () => ({}),

  // What Nest itself charges for having a guard.
  empty: () => guardedBy(() => true),

  realmguard(setup) {
    const rule = require(BUILD).RequirePermission({ feature: 'contacts', action: 'read' });
    return { imports: [authModule(setup)], decorators: [rule] };
  },

  // What the module costs a route that it does not check.
  realmguardPublic: (setup) => ({
    imports: [authModule(setup)],
    decorators: [require(BUILD).Public()],
  }),

  fastJwt: (setup) => guardedBy(fastJwtCheck(setup)),

  // Its documentation offers this as faster than the default, which hashes each token.
  fastJwtUnhashed: (setup) => guardedBy(fastJwtCheck(setup, { cacheKeyBuilder: (token) => token })),

  twoGets(setup) {
    const authenticate = fastJwtCheck(setup);
    const redis = new (require('ioredis').Redis)(setup.redisUrl);
    return guardedBy(async (context) => {
      authenticate(context);
      const { headers, user } = requestOf(context);
      const member = await redis.get(membershipKey(headers['x-organization-id'], user.sub));
      if (!member) throw new ForbiddenException();
      const permissions = JSON.parse(await redis.get(roleKey(JSON.parse(member).role_id)));
      return permissions.some(({ feature, action }) => feature === 'contacts' && action === 'read');
    });
  },

  jose(setup) {
    const { createRemoteJWKSet, jwtVerify } = require('jose');
    const keys = createRemoteJWKSet(new URL(jwksUriOf(setup)));
    const options = { issuer: setup.issuer, audience: CLIENT_ID, algorithms: ['RS256'] };
    return guardedBy(async (context) => {
      const request = requestOf(context);
      try {
        request.user = (await jwtVerify(bearerOf(request), keys, options)).payload;
      } catch {
        throw new UnauthorizedException();
      }
      return true;
    });
  },

  passport(setup) {
    const { AuthGuard, PassportModule, PassportStrategy } = require('@nestjs/passport');
    const { ExtractJwt, Strategy } = require('passport-jwt');
    class JwtStrategy extends PassportStrategy(Strategy) {
      constructor() {
        super({
          jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken(),
          secretOrKeyProvider: require('jwks-rsa').passportJwtSecret({
            jwksUri: jwksUriOf(setup),
            cache: true,
            rateLimit: true,
            jwksRequestsPerMinute: 5,
          }),
          issuer: setup.issuer,
          audience: CLIENT_ID,
          algorithms: ['RS256'],
        });
      }

      validate(payload) {
        return payload;
      }
    }
    return {
      imports: [PassportModule],
      providers: [JwtStrategy, { provide: APP_GUARD, useClass: AuthGuard('jwt') }],
    };
  },

  // Without its role and resource guards, which would each verify the token again.
  keycloakConnect({ origin, options }) {
    const { AuthGuard, KeycloakConnectModule } = require('nest-keycloak-connect');
    const module = KeycloakConnectModule.register({
      authServerUrl: origin,
      realm: REALM,
      clientId: CLIENT_ID,
      secret: 'secret',
      verifyTokenAudience: true,
      tokenValidation: 'offline',
      ...options,
    });
    return { imports: [module], providers: [{ provide: APP_GUARD, useClass: AuthGuard }] };
  },
};
