// Measures servers in interleaved rounds, and turns the rounds into ratios and tables.
const { join } = require('node:path');
const { format, median, withSpread } = require('./figures');
const { cycle, Pool } = require('./load');
const { OUTPUT } = require('./prepare');

const WARM_UP_SECONDS = 1.5;
const MEASURES = ['rate', 'cpu', 'generatorCpu', 'busy'];

async function startRunner(world, { platform, connections, pipeline }, key, entry) {
  const server = await world.startServer({ ...entry, platform });
  await entry.prepare?.(server);
  const next = cycle(entry.requests);
  // When its last connection ends, V8 may drop the code that it has optimized for sockets.
  const pool = await Pool.open(server, connections);
  const load = { pipeline, polls: entry.polls, leadIn: entry.leadIn };
  await pool.run(next, { count: entry.requests.length });
  await pool.run(next, { ...load, seconds: WARM_UP_SECONDS });
  return { key, entry, server, pool, next, load, rounds: [] };
}

async function runRound({ entry, server, pool, next, load }, seconds) {
  const before = await server.ask('usage');
  const result = await pool.run(next, { ...load, seconds, onTimed: entry.onTimed });
  const after = await server.ask('usage');
  const cpu = (after.cpu - before.cpu) / result.requests;
  const busy = Math.min(1, (after.busy - before.busy) / result.ms);
  return { ...result, cpu, busy };
}

/** One round for an entry, from that round of each of its processes. */
function meanRound(runners, round) {
  const sumOf = (name) => runners.reduce((sum, one) => sum + one.rounds[round][name], 0);
  return Object.fromEntries(MEASURES.map((name) => [name, sumOf(name) / runners.length]));
}

/** Starts `copies` processes of each entry, and measures them in turn. Gives the rounds by key. */
async function race(world, flags, name, { copies = 1, ...shared }, entries) {
  const runners = [];
  for (let copy = 0; copy < copies; copy++) {
    for (const [key, own] of Object.entries(entries)) {
      runners.push(await startRunner(world, flags, key, { ...shared, ...own }));
    }
  }

  const profiled = runners
    .slice(0, runners.length / copies)
    .filter(({ server }) => flags.profile && server.contender === 'realmguard');
  for (const { server } of profiled) await server.ask('startProfile');
  for (let round = 0; round < flags.rounds; round++) {
    // Back and forth, so that a drift of the machine favours nobody.
    for (const runner of round % 2 ? runners.toReversed() : runners) {
      runner.rounds.push(await runRound(runner, flags.seconds));
    }
  }
  for (const { pool } of runners) pool.close();
  for (const { key, server } of profiled) {
    const file = join(OUTPUT, 'profiles', `${name}-${key}-${flags.platform}.cpuprofile`);
    await server.ask('saveProfile', file);
    console.error(`Wrote ${file}`);
  }
  return Object.fromEntries(
    Object.entries(entries).map(([key, { label }]) => {
      const own = runners.filter((runner) => runner.key === key);
      return [key, { label, rounds: own[0].rounds.map((_, round) => meanRound(own, round)) }];
    }),
  );
}

const ratios = (one, other) => one.rounds.map(({ rate }, round) => rate / other.rounds[round].rate);

function atLeast(work, one, factor, other) {
  const found = ratios(one, other);
  return {
    work,
    target: factor
      ? `at least ${format(factor, 2)}x ${other.label}`
      : `none; against ${other.label}`,
    result: withSpread(found, 2),
    holds: factor && median(found) >= factor,
  };
}

function rowsOf(results, baseline) {
  const head = ['Contender', 'Requests/s', `Share of ${baseline.label}`];
  return [
    [...head, 'Server CPU, µs/request', 'Generator CPU, µs/request', 'Server busy'],
    ...Object.values(results).map((one) => {
      const column = (name) => one.rounds.map((round) => round[name]);
      return [
        one.label,
        withSpread(column('rate'), 0),
        format(median(ratios(one, baseline)), 2),
        withSpread(column('cpu'), 1),
        format(median(column('generatorCpu')), 1),
        // Well under 100% means that something other than the server's event loop set the pace.
        `${format(100 * median(column('busy')))}%`,
      ];
    }),
  ];
}

module.exports = { atLeast, race, ratios, rowsOf };
