// The process of one contender.
require('reflect-metadata');
const { executionAsyncResource } = require('node:async_hooks');
const { mkdirSync, writeFileSync } = require('node:fs');
const { Session } = require('node:inspector/promises');
const { dirname } = require('node:path');
const { Controller, Get, Module } = require('@nestjs/common');
const { NestFactory } = require('@nestjs/core');
const { serveParent } = require('./child');
const contenders = require('./contenders');
const { BUILD } = require('./prepare');

const ADAPTERS = {
  fastify: () => new (require('@nestjs/platform-fastify').FastifyAdapter)(),
  express: () => new (require('@nestjs/platform-express').ExpressAdapter)(),
};

class ContactsController {}

class AppModule {}

// If a full collection finds no queued tick, V8 forgets the shape of ticks and `process.nextTick`
// is several times slower from then on. Which processes that hits is chance, and it costs them a
// fifth of their throughput. One tick that is kept alive leaves every contender in the fast state.
process.nextTick(() => (globalThis.keptTick = executionAsyncResource()));

/** `/contacts`, and then `/contacts/1` and so on. */
function addRoute(number, decorators) {
  const { prototype } = ContactsController;
  const name = `list${number}`;
  prototype[name] = () => ({ contacts: [] });
  const method = Object.getOwnPropertyDescriptor(prototype, name);
  Reflect.decorate([Get(number ? String(number) : ''), ...decorators], prototype, name, method);
}

const inspector = new Session();
let app;

serveParent({
  async start(setup) {
    const { decorators = [], ...metadata } = contenders[setup.contender](setup);
    for (let number = 0; number < (setup.routes ?? 1); number++) addRoute(number, decorators);
    Controller('contacts')(ContactsController);
    Module({ ...metadata, controllers: [ContactsController] })(AppModule);
    app = await NestFactory.create(AppModule, ADAPTERS[setup.platform](), { logger: ['error'] });
    app.getHttpServer().keepAliveTimeout = 3_600_000;
    await app.listen(0, '127.0.0.1');
    return app.getHttpServer().address().port;
  },

  /** `cpu` is in microseconds over all threads, and `busy` in milliseconds of the event loop. */
  usage() {
    const { user, system } = process.cpuUsage();
    return { cpu: user + system, busy: performance.eventLoopUtilization().active };
  },

  heap() {
    global.gc();
    global.gc();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  },

  revokeSession: (sid) => app.get(require(BUILD).RevocationService).revokeSession(sid),

  async startProfile() {
    inspector.connect();
    await inspector.post('Profiler.enable');
    await inspector.post('Profiler.setSamplingInterval', { interval: 200 });
    await inspector.post('Profiler.start');
  },

  async saveProfile(file) {
    const { profile } = await inspector.post('Profiler.stop');
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, JSON.stringify(profile));
  },
});
