const { format, median, withSpread } = require('../lib/figures');
const { runLoad } = require('../lib/load');
const { GROUPS } = require('../lib/people');
const { atLeast, race, ratios, rowsOf } = require('../lib/race');
const { fillRevocations, LIVE_ENTRIES } = require('../lib/revocations');

/** Half as many again as the default cache holds. Sent in a circle, none is ever found in it. */
const NEW_TOKENS = 15_000;

const OURS = { label: 'realmguard', contender: 'realmguard' };
const KEYCLOAK_CONNECT = { label: 'nest-keycloak-connect', contender: 'keycloakConnect' };

async function warm(world, flags) {
  const shared = { redis: await world.startRedis(), requests: await world.requests(GROUPS.base) };
  const crowded = await world.startRedis();
  const entries = `${format(LIVE_ENTRIES)} revocations`;
  const results = await race(world, flags, 'warm', shared, {
    revocations: {
      ...OURS,
      label: `realmguard, ${entries}`,
      redis: crowded,
      prepare: (server) => fillRevocations(world, crowded, server),
    },
    context: { ...OURS, label: 'realmguard, requestContext', options: { requestContext: true } },
    none: { label: 'no guard', contender: 'none' },
    empty: { label: 'a guard that does nothing', contender: 'empty' },
    ours: OURS,
    fastJwt: { label: 'cached fast-jwt', contender: 'fastJwt' },
    unhashed: { label: 'cached fast-jwt, unhashed keys', contender: 'fastJwtUnhashed' },
    twoGets: { label: 'the two-GET chain', contender: 'twoGets' },
    passport: { label: 'passport-jwt', contender: 'passport' },
    keycloak: KEYCLOAK_CONNECT,
  });
  const { ours, none } = results;
  const title = 'Offline, warm, against other guards';
  return {
    title,
    rows: rowsOf(results, none),
    targets: [
      atLeast(title, ours, 0.9, none),
      atLeast(title, ours, 2, results.twoGets),
      atLeast(title, ours, 6, results.passport),
      atLeast(title, ours, 10, results.keycloak),
      atLeast(title, ours, 1, results.fastJwt),
      atLeast(title, ours, undefined, results.unhashed),
      atLeast(`Warm, with ${entries}`, results.revocations, 0.9, none),
      atLeast('Warm, with requestContext', results.context, undefined, none),
    ],
  };
}

async function everyTokenNew(world, flags) {
  const requests = await world.requests(GROUPS.base, NEW_TOKENS);
  const shared = { redis: await world.startRedis(), requests };
  const results = await race(world, flags, 'new', shared, {
    jose: { label: 'a plain jose guard', contender: 'jose' },
    ours: OURS,
  });
  const title = 'Offline, every token new';
  const targets = [atLeast(title, results.ours, 0.95, results.jose)];
  return { title, rows: rowsOf(results, results.jose), targets };
}

async function online(world, flags) {
  const shared = { redis: await world.startRedis(), requests: await world.requests(GROUPS.base) };
  const prepare = async (server) => {
    const before = await world.upstream.ask('introspections');
    await runLoad(server, () => shared.requests[0], { connections: 1, count: 10 });
    const calls = (await world.upstream.ask('introspections')) - before;
    if (calls !== 10) throw new Error(`${server.label} introspected ${calls} of 10 requests.`);
  };
  const results = await race(world, flags, 'online', shared, {
    keycloak: { ...KEYCLOAK_CONNECT, options: { tokenValidation: 'online' }, prepare },
    ours: { ...OURS, options: { validationMode: 'online' }, prepare },
  });
  const title = 'Online, no cache';
  const targets = [atLeast(title, results.ours, 1.5, results.keycloak)];
  return { title, rows: rowsOf(results, results.keycloak), targets };
}

async function scale(world, flags) {
  const options = { cache: { maxTokens: 20_000, maxPermissions: 1_000_000 } };
  const shared = { ...OURS, options, redis: await world.startRedis(GROUPS.tenfold) };
  const entryFor = async (group) => ({
    label: `${format(group.users)} users, ${format(group.organizations)} organizations, ${group.permissions} permissions per role`,
    requests: await world.requests(group),
  });
  const results = await race(world, flags, 'scale', shared, {
    base: await entryFor(GROUPS.base),
    tenfold: await entryFor(GROUPS.tenfold),
  });
  const title = '10x the users, organizations and permissions per role';
  const times = ratios(results.base, results.tenfold);
  const verdict = { result: withSpread(times, 2), holds: median(times) <= 1.1 };
  return {
    title,
    rows: rowsOf(results, { ...results.base, label: 'the first' }),
    targets: [{ work: title, target: 'at most 1.10x the time per request', ...verdict }],
  };
}

module.exports = { warm, new: everyTokenNew, online, scale };
