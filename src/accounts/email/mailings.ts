import { Injectable, type BeforeApplicationShutdown } from '@nestjs/common';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { AuthLog } from '../../errors/auth-log';
import { withDeadline } from '../../support/deadline';
import { sha256 } from '../../support/sha256';
import { messageOf } from '../../support/text';
import { causeOf } from '../account-error';
import { Stores } from '../stores/stores';

const MAILS_PER_WINDOW = { 'reset-mails': 3, 'verification-mails': 3, 'magic-link-mails': 5 };
const WINDOW_MS = 900_000;
const SHUTDOWN_WAIT_MS = 5000;

/** A mailer's error may quote the message that it could not send, so the secret is cut from it. */
export async function sendSecret(secret: string, send: () => unknown): Promise<void> {
  const failure = await new Promise((resolve) => resolve(send())).then(
    () => undefined,
    (error: unknown) => new Error(messageOf(error).replaceAll(secret, '[hidden]')),
  );
  if (failure) throw failure;
}

/** Limits mail, and sends it behind the reply, whose time then tells nothing of the account. */
@Injectable()
export class Mailings implements BeforeApplicationShutdown {
  private readonly running = new Set<Promise<void>>();

  constructor(
    private readonly stores: Stores,
    private readonly log: AuthLog,
  ) {}

  /** `what` is a constant that names the mail in the log. */
  start(what: string, work: () => Promise<void>): void {
    const mailing = nextTurn()
      .then(work)
      .catch((error: unknown) => this.log.warn(what, `${what} was not sent: ${causeOf(error)}`))
      .finally(() => this.running.delete(mailing));
    this.running.add(mailing);
  }

  /** Counts a mail to `recipient`, and says whether it may go. */
  async admits(kind: keyof typeof MAILS_PER_WINDOW, recipient: string): Promise<boolean> {
    const key = `${kind}:${sha256(recipient)}`;
    const { count } = await this.stores.sessions.incrementCounter(key, WINDOW_MS);
    if (count <= MAILS_PER_WINDOW[kind]) return true;
    const limit = `${MAILS_PER_WINDOW[kind]} ${kind} in 15 minutes`;
    this.log.warn(kind, `A mail was not sent: its recipient has had ${limit}.`);
    return false;
  }

  /** Lets mail that is under way go out. */
  async beforeApplicationShutdown(): Promise<void> {
    await withDeadline(Promise.all(this.running), SHUTDOWN_WAIT_MS).catch(() => undefined);
  }
}
