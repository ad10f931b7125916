const { format } = require('../lib/figures');
const { buildRequest } = require('../lib/load');
const { GROUPS, membershipOf } = require('../lib/people');
const { atLeast, race, rowsOf } = require('../lib/race');
const { fillRevocations, LIVE_ENTRIES, revokeStranger } = require('../lib/revocations');

/** Two processes of one contender differ by a few percent, which is as much as is measured here. */
const COPIES = 3;
const ROUTES = 8;
const TARGET = 0.9;

/** All tokens on one route, and then all on the next: no token has the same route twice running. */
async function requestsOverRoutes(world) {
  const { base } = GROUPS;
  const users = Array.from({ length: base.users }, (_, user) => user);
  const tokens = await Promise.all(users.map((user) => world.signer.token(base, user)));
  const paths = Array.from({ length: ROUTES }, (_, n) => (n ? `/contacts/${n}` : '/contacts'));
  return paths.flatMap((path) =>
    users.map((user) => buildRequest(tokens[user], membershipOf(base, user).organization_id, path)),
  );
}

/** No contender here needs a second core under load, so the generator can have one to poll on. */
async function cost(world, flags) {
  const requests = await world.requests(GROUPS.base);
  // The other processes have had the processor's caches since a server's last round. Each token
  // comes once before the clock starts, so that the round is like a stretch of steady load.
  const leadIn = requests.length;
  const shared = {
    copies: COPIES,
    polls: true,
    leadIn,
    redis: await world.startRedis(),
    requests,
  };
  const ours = { contender: 'realmguard' };
  const crowded = async () => {
    const redis = await world.startRedis();
    return { ...ours, redis, prepare: (server) => fillRevocations(world, redis, server) };
  };
  const entries = `${format(LIVE_ENTRIES)} revocations`;
  const growing = await crowded();
  // Short rounds are closer in time, so more of the machine's noise cancels.
  const sizes = { rounds: 3 * flags.rounds, seconds: flags.seconds / 2 };
  const results = await race(world, { ...flags, ...sizes }, 'cost', shared, {
    empty: { label: 'a guard that does nothing', contender: 'empty' },
    ours: { ...ours, label: 'realmguard' },
    none: { label: 'no guard', contender: 'none' },
    revocations: { ...(await crowded()), label: `realmguard, ${entries}` },
    growing: {
      ...growing,
      label: `realmguard, ${entries} and a new one in each round`,
      onTimed: () => revokeStranger(world, growing.redis),
    },
    routes: {
      ...ours,
      label: `realmguard, ${ROUTES} routes in turn`,
      routes: ROUTES,
      requests: await requestsOverRoutes(world),
    },
    open: { label: 'realmguard, a public route', contender: 'realmguardPublic' },
  });
  const { none } = results;
  const title = 'Offline, warm, with a generator that polls';
  return {
    title: `${title}: ${sizes.rounds} rounds of ${format(sizes.seconds, 2)} s, ${COPIES} processes each`,
    rows: rowsOf(results, none),
    targets: [
      atLeast(title, results.ours, TARGET, none),
      atLeast(`The same, with ${entries}`, results.revocations, TARGET, none),
    ],
  };
}

module.exports = { cost };
