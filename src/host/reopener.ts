import { DONE, report, type Ending, type Failure, type Lifetime } from '../kernel/index.js';
import { withDependents, type Runner, type ServiceHost } from './runner.js';

/** A failure that a `reopen` policy has yet to rule on. */
interface Question {
  readonly failure: Failure;
  /** The service, and all that need it. */
  readonly affected: readonly Runner[];
  /** Their further failures, which are merely its consequences if the service is reopened. */
  readonly held: (() => void)[];
}

/** Decides what follows the failure of a service: its reopening, its end, or that of the host. */
export class Reopener {
  readonly #host: ServiceHost;
  readonly #questions = new Map<Runner, Question>();

  constructor(host: ServiceHost) {
    this.#host = host;
  }

  /** Takes a failure, which has been reported, of a service's open value or else of its `run`. */
  workFailed(runner: Runner, failure: Failure, source: Lifetime, isOfValue: boolean): void {
    this.#whenJudged(runner, (isReplaced) => {
      if (isReplaced) return;
      if (isOfValue && runner.recovery && runner.isWanted) void this.#ask(runner, failure, source);
      else runner.failForGood(failure, source);
    });
  }

  startFailed(runner: Runner, failure: Failure, source: Lifetime): void {
    const host = this.#host;
    this.#whenJudged(runner, (isReplaced) => {
      if (!isReplaced && !runner.hasOpened) {
        runner.markFailed(failure.error);
        if (host.fail(failure.error, source)) return;
      } else if (!isReplaced && !host.isStopping) {
        void this.#ask(runner, failure, source);
      }
      report(source, failure.error);
    });
  }

  /** Calls back once it is known whether the service is on its way out anyway, to start again. */
  #whenJudged(runner: Runner, callback: (isReplaced: boolean) => void): void {
    const { lifetime } = runner;
    const judge = (): void => {
      if (runner.isReplaced || runner.lifetime !== lifetime) return callback(true);
      const question = [...this.#questions.values()].find((each) => each.affected.includes(runner));
      if (question) question.held.push(judge);
      else callback(false);
    };
    judge();
  }

  async #ask(runner: Runner, failure: Failure, source: Lifetime): Promise<void> {
    const question: Question = { failure, affected: withDependents(runner), held: [] };
    this.#questions.set(runner, question);
    runner.suspend();
    const delay = await (runner.recovery?.after(failure, failure.error) ?? failure);
    if (delay !== failure && typeof delay !== 'number') report(source, delay.errors.at(-1));
    // A stop or another reopening has taken over meanwhile.
    if (this.#questions.get(runner) !== question) return;
    this.#questions.delete(runner);

    if (typeof delay === 'number') {
      runner.pauseFor(delay);
      this.#recycle(runner, failure);
      runner.restarting(failure.error, delay);
    } else if (runner.phase === 'up') {
      runner.failForGood(failure, source);
    } else {
      this.#lose(runner, failure, source);
    }
    for (const judge of question.held) judge();
  }

  /** Reopens a service on request. Gives the services that will start again. */
  request(runner: Runner): Runner[] {
    runner.resetPolicy();
    return this.#recycle(runner, DONE);
  }

  /** Settles every open question, since a stop waits for no policy. */
  stop(): void {
    for (const [runner, { failure }] of this.#questions) this.#recycle(runner, failure);
  }

  /** Stops a service, after all that need it, so that they start again. Gives those that will. */
  #recycle(runner: Runner, outcome: Ending): Runner[] {
    const affected = withDependents(runner);
    for (const each of affected) each.leaveForNow(outcome);
    this.#host.scheduler.reviewSoon([...affected].reverse());
    for (const each of affected) {
      const question = this.#questions.get(each);
      this.#questions.delete(each);
      for (const judge of question?.held ?? []) judge();
    }
    return affected.filter(({ loss }) => !loss);
  }

  /** Keeps down a service that has no value and will get none, and so all that need it. */
  #lose(runner: Runner, failure: Failure, source: Lifetime): void {
    const host = this.#host;
    const lost = this.#recycle(runner, failure);
    for (const each of lost) each.lose(failure);
    const isCritical = lost.some(({ definition }) => definition.critical !== false);
    if (isCritical || host.isStarting) host.fail(failure.error, source, true);
    for (const each of lost) each.markFailed(failure.error);
  }
}
