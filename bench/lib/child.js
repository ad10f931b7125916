const { fork } = require('node:child_process');
const { once } = require('node:events');

// V8 grows the young generation of a process that keeps objects, and a larger one is slower to fill.
// Each server gets the size that a long-running one reaches. It is idle between its rounds, as a
// busy one never is, and V8 would then shrink its heap and have to compile its code again.
const V8_FLAGS = [
  '--expose-gc',
  '--min-semi-space-size=16',
  '--max-semi-space-size=16',
  '--no-memory-reducer',
];

/** Starts a script that calls `serveParent`. Ask it one thing at a time. */
function startChild(script) {
  const env = { ...process.env, NODE_ENV: 'production', NO_PROXY: '*', no_proxy: '*' };
  const child = fork(script, { env, execArgv: V8_FLAGS, stdio: ['ignore', 2, 2, 'ipc'] });
  const exited = once(child, 'exit');
  return {
    async ask(command, argument) {
      child.send({ command, argument });
      const [reply] = await Promise.race([once(child, 'message'), exited]);
      if (reply?.isDone) return reply.result;
      throw new Error(`${script} failed at ${command}: ${reply?.error ?? 'it has ended'}`);
    },
    async stop() {
      child.kill();
      await exited;
    },
  };
}

function serveParent(commands) {
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ command, argument }) => {
    try {
      process.send({ isDone: true, result: await commands[command](argument) });
    } catch (error) {
      process.send({ error: error.stack });
    }
  });
}

module.exports = { startChild, serveParent };
