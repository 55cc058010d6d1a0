import fc from 'fast-check';
import type { Project } from '../project.ts';
import { TableProject } from '../table-project.ts';
import type { StoreFault } from '../world/process.ts';
import type { CallFault } from '../world/provider.ts';
import type { Duplicate, Script } from '../world/world.ts';
import { action, perform, stepOf, type Table } from './action.ts';
import { EDITS } from './files.ts';
import { change, changed } from './job.ts';

/** Counts operations that change a store. A small run has about 30. */
const operation = fc.nat(45);
const call = fc.nat(4);

const storeFault = (...faults: StoreFault[]) =>
  action(
    faults.length * 2,
    fc.record({ at: operation, fault: fc.constantFrom(...faults) }),
    (project, { at, fault }) => ({
      change: once(project, at, fault, () => fault),
    }),
  );

/** What goes wrong while a run is going. Each gives the script that makes it happen. */
export const MISHAPS: Table<Script> = {
  kill: storeFault('kill before', 'kill after'),
  'store fails': storeFault('error before', 'error after'),
  'store reply is lost': storeFault('lost reply'),
  'call fails': action(
    5,
    fc.record({ at: call, fault: fc.constantFrom<CallFault>('429', '500', 'cut off', 'dropped', 'silence') }),
    (project, { at, fault }) => ({ call: once(project, at, `call ${fault}`, () => fault) }),
  ),
  outage: action(
    2,
    fc.record({ at: operation, kind: fc.constantFrom('unreachable', '503'), seconds: fc.constantFrom(8, 3000) }),
    (project, { at, kind, seconds }) => ({
      change: once(project, at, `outage of ${seconds} s`, () => {
        project.world.provider.outage = { kind, until: project.world.clock.now() + seconds * 1000 };
      }),
    }),
  ),
  'credit is spent': action(4, call, (project, at) => ({
    call: once(project, at, 'credit is spent', () => {
      project.world.provider.hasCredit = false;
    }),
  })),
  'batch expires': action(1, fc.nat(2), (project, rows) => {
    project.world.provider.batchExpiresAfter = rows;
    return {};
  }),
  // On a fleet this is `rowcall aws cancel`.
  'Ctrl-C': action(3, operation, (project, at) => ({
    change: once(project, at, 'Ctrl-C', () => {
      for (const process of project.world.running) process.interrupt();
      for (const cancel of project.world.executions) cancel();
    }),
  })),
  'event comes twice': action(
    3,
    fc.record({ at: fc.nat(4), when: fc.constantFrom<Duplicate>('at once', 'lost reply', 'late') }),
    (project, { at, when }) => ({ invocation: once(project, at, `event twice, ${when}`, () => when) }),
  ),
  redeploy: action(4, fc.record({ at: operation, change }), (project, args) => ({
    change: once(project, args.at, 'redeploy', () => {
      project.settings = changed(project.settings, args.change);
    }),
  })),
  'edit in mid-run': action(2, fc.record({ at: operation, edit: stepOf(EDITS) }), (project, { at, edit }) => ({
    change: once(
      project,
      at,
      'edit in mid-run',
      () => void (project instanceof TableProject ? project.table.delete(at, at) : perform(EDITS, project, edit)),
    ),
  })),
};

/** A run may end before the moment comes, so what really struck is counted apart. */
function once<Fault>(project: Project, at: number, name: string, strike: () => Fault) {
  return (count: number): Exclude<Fault, void> | undefined => {
    if (count !== at) return undefined;
    project.count(`struck: ${name}`);
    return strike() as Exclude<Fault, void>;
  };
}
