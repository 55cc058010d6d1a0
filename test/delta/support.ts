import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../../src/steps/local/run.ts';
import { runPython } from '../support/lake.ts';
import { scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';

const PRELUDE = `
import datetime as dt, decimal, json, os, sys, uuid
import pyarrow as pa, pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder, write_deltalake as write
os.chdir(sys.argv[1])
def show(value): print(json.dumps(value, default=str))
def rows(path, **options):
    """Through both of deltalake's readers, which have to agree."""
    table = DeltaTable(path, **options)
    order = lambda row: (row['response_meta']['source'], row['response_meta']['row'])
    found = sorted(table.to_pyarrow_table().to_pylist(), key=order)
    other = pa.table(QueryBuilder().register('t', table).execute('SELECT * FROM t').read_all()).to_pylist()
    assert found == sorted(other, key=order)
    return found
`;

/** A scratch folder in which a job runs against the simulator, and Python works with deltalake. */
export async function lake(jobKeys) {
  const folder = scratchFolder();
  const simulator = await simulatorFor();
  const warnings = [];
  const path = (name) => join(folder, name);
  const job = { model: 'vllm/test', baseUrl: simulator.url, prompt: 'About {{text}}', ...jobKeys };
  return {
    path,
    job,
    simulator,
    warnings,
    python: (script) => runPython(`${PRELUDE}${script}`, folder),
    run: (input, { job: changes, ...options } = {}) =>
      run({
        job: { ...job, ...changes },
        input: [input].flat().map(path),
        out: path('out'),
        state: path('state'),
        onWarning: (message) => warnings.push(message),
        ...options,
      }),
    /** The kinds of action in each commit of the output. */
    commits: () =>
      readdirSync(path('out/_delta_log'))
        .filter((name) => name.endsWith('.json'))
        .map((name) =>
          readFileSync(path(`out/_delta_log/${name}`), 'utf8')
            .trim()
            .split('\n'),
        )
        .map((lines) =>
          lines
            .map((line) => Object.keys(JSON.parse(line))[0])
            .slice(1)
            .join(' '),
        ),
  };
}
