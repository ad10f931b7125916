const { format } = require('../lib/figures');
const { buildRequest, cycle, runLoad } = require('../lib/load');
const { GROUPS, membershipOf, storeMembers } = require('../lib/people');
const { fillRevocations, LIVE_ENTRIES, STREAM } = require('../lib/revocations');

const OURS = { label: 'realmguard', contender: 'realmguard' };
const MB = 1e6;
const STEPS = 10;
/** Only to finish sooner: this scenario measures no speed. */
const PIPELINE = 8;
const LIMIT_MB = 100;
const FLAT_MB = 5;
/** Few enough that the reports of their writes do not hold the server up. */
const KEYS_AT_ONCE = 10_000;

/** Tokens and users that the server has never seen. Members are in Redis. */
async function memory(world, { platform, connections, users }) {
  const { crowd } = GROUPS;
  const redis = await world.startRedis(crowd);
  const server = await world.startServer({ ...OURS, platform, redis });
  let user = 0;
  const next = () => {
    const { organization_id } = membershipOf(crowd, user);
    return buildRequest(world.signer.quickToken(crowd, user++), organization_id);
  };

  const before = await server.ask('heap');
  const steps = [];
  for (let step = 1; step <= STEPS; step++) {
    const end = Math.round((users * step) / STEPS);
    let newest = [];
    while (user < end) {
      const count = Math.min(KEYS_AT_ONCE, end - user);
      await storeMembers(redis.client, crowd, count, user);
      newest = Array.from({ length: count }, next);
      await runLoad(server, cycle(newest), { connections, pipeline: PIPELINE, count });
    }
    // The newest come again, so that the caches hold all that they keep for a repeated request.
    await runLoad(server, cycle(newest), {
      connections,
      pipeline: PIPELINE,
      count: 2 * newest.length,
    });
    steps.push({ seen: user, growth: ((await server.ask('heap')) - before) / MB });
    console.error(`  ${format(user)} users`);
  }

  const peak = Math.max(...steps.map(({ growth }) => growth));
  const drift = steps.at(-1).growth - steps[STEPS / 2 - 1].growth;
  const work = `${format(users)} distinct tokens and users, default limits`;
  const target = (text, mb, limit) => ({
    work,
    target: text,
    result: `${format(mb, 1)} MB`,
    holds: mb < limit,
  });
  return {
    title: work,
    rows: [
      ['Tokens (ES256) and users', 'Growth of heap and buffers after a collection, MB'],
      ...steps.map(({ seen, growth }) => [format(seen), format(growth, 1)]),
    ],
    targets: [
      target(`heap grows by under ${LIMIT_MB} MB`, peak, LIMIT_MB),
      target(`then stays flat: under ${FLAT_MB} MB in the second half`, drift, FLAT_MB),
    ],
  };
}

async function entries(world, { platform }) {
  const redis = await world.startRedis();
  const server = await world.startServer({ ...OURS, platform, redis });
  const before = await server.ask('heap');
  await fillRevocations(world, redis, server);
  const [inHeap, inRedis] = [
    (await server.ask('heap')) - before,
    await redis.client.call('MEMORY', 'USAGE', STREAM, 'SAMPLES', 0),
  ].map((bytes) => format(bytes / LIVE_ENTRIES));
  const title = 'Memory per revocation';
  const result = `${inHeap} bytes in each instance, ${inRedis} in Redis`;
  return {
    title,
    rows: [
      ['Entries', 'Heap, bytes each', 'Redis, bytes each'],
      [format(LIVE_ENTRIES), inHeap, inRedis],
    ],
    targets: [{ work: title, target: 'none', result }],
  };
}

module.exports = { entries, memory };
