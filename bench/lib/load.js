// Raw keep-alive sockets and prebuilt requests. An HTTP client would cost as much as the server.
const { once } = require('node:events');
const { connect } = require('node:net');

const SILENCE_MS = 15_000;
const readBuffer = Buffer.allocUnsafe(64 * 1024);

function buildRequest(token, organization, path = '/contacts') {
  const authorization = token === undefined ? '' : `Authorization: Bearer ${token}\r\n`;
  const headers = `Host: localhost\r\n${authorization}X-Organization-Id: ${organization}\r\n`;
  return Buffer.from(`GET ${path} HTTP/1.1\r\n${headers}\r\n`, 'latin1');
}

class Connection {
  received = '';
  onReply = () => {};
  onError = () => {};

  static async open(port) {
    const connection = new Connection();
    const onread = { buffer: readBuffer, callback: (size) => connection.read(size) };
    const socket = connect({ host: '127.0.0.1', port, noDelay: true, onread });
    connection.socket = socket;
    socket.on('error', (error) => connection.onError(error));
    socket.on('close', () => connection.onError(new Error('The server closed a connection.')));
    socket.setTimeout(SILENCE_MS, () => connection.onError(new Error('The server is silent.')));
    await once(socket, 'connect');
    return connection;
  }

  read(size) {
    let text = this.received + readBuffer.latin1Slice(0, size);
    for (let bodyAt; (bodyAt = text.indexOf('\r\n\r\n') + 4) >= 4;) {
      const end = bodyAt + Number(/content-length: (\d+)/i.exec(text)?.[1]);
      if (Number.isNaN(end)) return this.onError(new Error(`A reply has no length: ${text}`));
      if (text.length < end) break;
      this.onReply(Number(text.slice(9, 12)), text.slice(bodyAt, end));
      text = text.slice(end);
    }
    this.received = text;
  }

  send(request) {
    return new Promise((resolve, reject) => {
      this.onReply = (status, body) => resolve({ status, body });
      this.onError = reject;
      this.socket.write(request);
    });
  }

  close() {
    this.socket.destroy();
  }
}

async function sendOnce(port, request) {
  const connection = await Connection.open(port);
  return connection.send(request).finally(() => connection.close());
}

/** Gives the requests in turn, and goes on from where the last round ended. */
function cycle(requests) {
  let index = 0;
  return () => requests[index++ % requests.length];
}

/**
 * Keeps this process from sleeping between replies, and gives the way to stop. On loopback the
 * server pays for waking it, and pays more often the slower it is, which magnifies each difference.
 */
function keepAwake() {
  let turn;
  const again = () => (turn = setImmediate(again));
  again();
  return () => clearImmediate(turn);
}

/** Connections to one server, which stay open from one load to the next. */
class Pool {
  static async open({ label, port }, size) {
    const connections = await Promise.all(
      Array.from({ length: size }, () => Connection.open(port)),
    );
    return Object.assign(new Pool(), { label, connections });
  }

  /**
   * Sends `next()` for `seconds`, or `count` times, `pipeline` to a write. All but 200 rejects. The
   * rate and the seconds count from the end of `leadIn` requests, which is when `onTimed` is called.
   */
  async run(next, { pipeline = 1, seconds, count, polls, leadIn = 0, onTimed }) {
    const { label } = this;
    const cpuBefore = process.cpuUsage();
    const startedAt = performance.now();
    let limit = count ?? Infinity;
    let requests = 0;
    let timed, timer;
    const startTiming = () => {
      timed = { at: performance.now(), requests };
      timer = seconds && setTimeout(() => (limit = 0), seconds * 1000);
      onTimed?.();
    };

    const drive = (connection) =>
      new Promise((resolve, reject) => {
        const { socket } = connection;
        if (socket.destroyed) throw new Error(`${label} closed an idle connection.`);
        let awaited = 1;
        const send = () => {
          if (--awaited > 0) return;
          if (requests >= limit) return resolve();
          if (!timed && requests >= leadIn) startTiming();
          socket.cork();
          for (; awaited < pipeline && requests < limit; awaited++, requests++)
            socket.write(next());
          socket.uncork();
        };
        connection.onError = (cause) => reject(new Error(`${label} failed under load.`, { cause }));
        connection.onReply = (status, body) =>
          status === 200 ? send() : reject(new Error(`${label} answered ${status}: ${body}`));
        send();
      });

    const stopPolling = polls ? keepAwake() : undefined;
    try {
      await Promise.all(this.connections.map(drive));
      const endedAt = performance.now();
      const rate = ((requests - timed.requests) * 1000) / (endedAt - timed.at);
      const { user, system } = process.cpuUsage(cpuBefore);
      return { requests, ms: endedAt - startedAt, rate, generatorCpu: (user + system) / requests };
    } finally {
      stopPolling?.();
      clearTimeout(timer);
    }
  }

  close() {
    for (const connection of this.connections) connection.close();
  }
}

/** One load, on `connections` of its own. */
async function runLoad(server, next, { connections, ...load }) {
  const pool = await Pool.open(server, connections);
  return pool.run(next, load).finally(() => pool.close());
}

module.exports = { buildRequest, Connection, cycle, Pool, runLoad, sendOnce };
