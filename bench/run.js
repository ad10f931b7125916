// The benchmark. `node bench/run.js --help` lists the flags.
const { parseArgs } = require('node:util');
const { prepare } = require('./lib/prepare');

const SCENARIOS = [
  'cost',
  'warm',
  'new',
  'online',
  'scale',
  'delete',
  'revoke',
  'entries',
  'memory',
];
const PLATFORMS = ['fastify', 'express'];
/** These are long, or do not depend on the platform, so they run on the first one only. */
const RUN_ONCE = ['cost', 'entries', 'memory'];
const SIZES = {
  rounds: 30,
  seconds: 0.12,
  connections: 32,
  pipeline: 1,
  samples: 800,
  users: 1_000_000,
};

const HELP = `Usage: node bench/run.js [flags]

  --scenarios a,b  ${SCENARIOS.join(', ')} (default: all)
  --platform a,b   ${PLATFORMS.join(', ')} (default: both)
  --rounds N       interleaved rounds for each contender (${SIZES.rounds})
  --seconds N      the length of a round (${SIZES.seconds})
  --connections N  keep-alive connections (${SIZES.connections})
  --pipeline N     requests sent at once on each; more makes the generator cheaper (${SIZES.pipeline})
  --samples N      timed events in delete and revoke (${SIZES.samples})
  --users N        distinct tokens and users in memory (${SIZES.users})
  --profile        write CPU profiles of our servers to .cache/bench/profiles/

The report goes to stdout as Markdown, and progress to stderr. A missed target is a result.
A wrong answer from any server fails the run.`;

function readFlags() {
  const valued = ['scenarios', 'platform', ...Object.keys(SIZES)];
  const { values } = parseArgs({
    options: {
      ...Object.fromEntries(valued.map((name) => [name, { type: 'string' }])),
      profile: { type: 'boolean' },
      help: { type: 'boolean' },
    },
  });
  const pick = (name, known) => {
    const picked = values[name]?.split(',') ?? known;
    if (picked.every((one) => known.includes(one))) return picked;
    throw new Error(`--${name} takes ${known.join(', ')}.`);
  };
  const size = (name) => {
    const value = Number(values[name] ?? SIZES[name]);
    if (value > 0 && (name === 'seconds' || Number.isInteger(value))) return [name, value];
    throw new Error(`--${name} takes a positive ${name === 'seconds' ? 'number' : 'integer'}.`);
  };
  return {
    ...values,
    ...Object.fromEntries(Object.keys(SIZES).map(size)),
    scenarios: pick('scenarios', SCENARIOS),
    platforms: pick('platform', PLATFORMS),
  };
}

async function main() {
  const flags = readFlags();
  if (flags.help) return console.log(HELP);
  prepare();
  // These load what `prepare` has just installed.
  const { startWorld } = require('./lib/world');
  const { formatReport } = require('./lib/report');
  const scenarios = {
    ...require('./scenarios/cost'),
    ...require('./scenarios/throughput'),
    ...require('./scenarios/propagation'),
    ...require('./scenarios/memory'),
  };

  const world = await startWorld();
  try {
    const results = [];
    for (const platform of flags.platforms) {
      for (const name of flags.scenarios) {
        if (RUN_ONCE.includes(name) && platform !== flags.platforms[0]) continue;
        console.error(`[${Math.round(process.uptime())} s] ${name} on ${platform}`);
        results.push({ platform, ...(await scenarios[name](world, { ...flags, platform })) });
        await world.endScenario();
      }
    }
    const isReduced = Object.keys(SIZES).some((name) => flags[name] < SIZES[name]);
    console.log(formatReport(results, { ...flags, isReduced }, world.redisVersion));
  } finally {
    await world.stop();
  }
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
