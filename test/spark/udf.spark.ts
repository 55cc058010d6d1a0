import { existsSync, mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { syntheticText } from '../../src/simulator/provider/answer.ts';
import { csvOf, userOf } from '../localstack/runs.ts';
import { readOutput } from '../support/duckdb.ts';
import { LOCALSTACK_TIMEOUT_MS } from '../support/localstack.ts';
import { sharedDeployment } from '../support/localstack-deployment.ts';
import { startSpark } from './session.ts';

const TYPE = "struct<label:string,count:bigint,it's:array<boolean>>";

let [user, simulator, folder, spark] = [];

beforeAll(async () => {
  const deployment = await sharedDeployment();
  user = userOf(deployment);
  simulator = deployment.simulatorOf('spark');
  folder = mkdtempSync(join(deployment.folder, 'spark-'));
  spark = await startSpark(folder);
  await spark.run(`
    import rowcall_spark
    from pyspark.sql import functions as F
    arn = '${deployment.outputs.RowcallSparkFunctionArnSpark}'
    job = rowcall_spark.job_udf(arn)

    def texts(label, count, partitions):
        return spark.range(0, count, 1, partitions).withColumn('text', F.concat(F.lit(label + ' '), 'id'))

    def answered(frame):
        return frame.withColumn('answer', job('text', F.lit('French')))
  `);
}, LOCALSTACK_TIMEOUT_MS);

afterAll(() => spark?.stop());

const billed = async () => (await simulator.bill()).billed;

test('three partitions keep to one quota, and get the typed answers that a run then finds in the ledger', async () => {
  const { type, rows } = await spark.run(`
    frame = answered(texts('déjà', 240, 3))
    result = {'type': frame.schema['answer'].dataType.simpleString(), 'rows': rows(frame)}
  `);
  expect(type).toBe(TYPE);
  expect(await simulator.bill()).toMatchObject({ billed: 240, billedTwice: 0 });

  const csv = `text,language\n${rows.map(({ text }) => `${text},French\n`).join('')}`;
  expect((await user.process('spark', 'a.csv', csv)).summary).toMatchObject({ ok: 240, calls: 0 });
  const sentAt = '(epoch_ms(response_meta.answered_at) - response_meta.latency_ms)::double AS at';
  const ofRun = await readOutput(await user.download('spark'), `to_json(response)::text AS json, ${sentAt}`);
  expect(rows.map(({ answer }) => answer)).toEqual(ofRun.map(({ json }) => JSON.parse(json)));
  expect(new Set(ofRun.map(({ json }) => json)).size).toBeGreaterThan(200);

  const sent = ofRun.map(({ at }) => at);
  const partitions = [0, 80, 160].map((first) => sent.slice(first, first + 80));
  const [starts, ends] = [Math.min, Math.max].map((pick) => partitions.map((times) => pick(...times)).sort());
  expect(starts[1], 'partitions ran side by side').toBeLessThan(ends[0]);
  const inThreeSeconds = sent.map((start) => sent.filter((at) => at >= start && at < start + 3000).length);
  const [perSecond, burst] = [20, 10];
  expect(Math.max(...inThreeSeconds)).toBeLessThanOrEqual(3 * perSecond + burst);
});

test('a task that fails after its rows were answered is retried, and buys nothing twice', async () => {
  const before = await billed();
  const marker = join(folder, 'failed-once');
  const labels = await spark.run(`
    def fail_once(rows):
        from pyspark import TaskContext
        labels = [row.answer.label for row in rows]
        if TaskContext.get().partitionId() == 1 and TaskContext.get().attemptNumber() == 0:
            open('${marker}', 'w').close()
            raise RuntimeError('The executor is lost.')
        return labels
    result = answered(texts('retried', 20, 2)).rdd.mapPartitions(fail_once).collect()
  `);
  expect(existsSync(marker)).toBe(true);
  expect(labels).toEqual(Array(20).fill(expect.any(String)));
  expect(await simulator.bill()).toMatchObject({ billed: before + 20, billedTwice: 0 });
});

test('a row that is empty, fails or is too large to send is null, and a pause fails the query', async () => {
  await simulator.configure({ contextTokens: 1000 });
  const nulls = await spark.run(`
    frame = spark.range(0, 4, 1, 1).selectExpr("array('fine', null, repeat('long ', 4000), repeat('x', 7000000))[id] AS text")
    result = [row.answer is None for row in frame.select(job('text', F.lit(None)).alias('answer')).collect()]
  `);
  expect(nulls).toEqual([false, true, true, true]);
  await expect(spark.run(`job('text')`)).rejects.toThrow('takes 2 columns: text, language');

  await simulator.configure({ outage: 'no_credit' });
  await expect(spark.run(`answered(texts('unpaid', 1, 1)).collect()`)).rejects.toThrow(/rowcall: .*(credit|quota)/i);
  await simulator.configure({ outage: null });
});

test('a streaming query from one Delta table to another answers each new row once', async () => {
  const before = await billed();
  const rows = await spark.run(`
    for label in ['first', 'second']:
        texts(label, 5, 1).write.format('delta').mode('append').save('${folder}/in')
        stream = answered(spark.readStream.format('delta').load('${folder}/in')).writeStream.format('delta')
        stream.option('checkpointLocation', '${folder}/checkpoint').trigger(availableNow=True).start('${folder}/out').awaitTermination()
    streamed = spark.read.format('delta').load('${folder}/out')
    own = F.col('answer') == job('text', F.lit('French'))
    result = sorted(rows(streamed.select('text', 'answer.label', own.alias('own'))), key=lambda row: row['text'])
  `);
  const texts = ['first', 'second'].flatMap((label) => [0, 1, 2, 3, 4].map((row) => `${label} ${row}`));
  expect(rows).toEqual(texts.map((text) => ({ text, label: expect.any(String), own: true })));
  expect(await billed()).toBe(before + 10);
});

// Only Databricks takes the first statement, so its body is registered by hand.
test("the Python and the typed function of Unity Catalog's statements give the same answers", async () => {
  const rows = await spark.run(`
    from typing import Iterator
    import pandas, subprocess, sys
    printed = subprocess.check_output([sys.executable, rowcall_spark.__file__, arn, 'credential'], text=True)
    _, body, typed = printed.split('$$')

    @F.pandas_udf('string')
    def from_body(batches: Iterator[pandas.Series]) -> Iterator[pandas.Series]:
        names = {}
        exec(body, names)
        return names['handler'](batches)

    spark.udf.register('f_spark_json', from_body)
    spark.sql(typed.lstrip(';').replace('REPLACE FUNCTION', 'REPLACE TEMPORARY FUNCTION'))
    frame = texts('catalog', 3, 1).selectExpr('text', "f_spark(text, 'French') AS in_sql")
    result = rows(answered(frame))
  `);
  expect(rows.map(({ in_sql }) => in_sql)).toEqual(rows.map(({ answer }) => answer));
  expect(rows).toMatchObject(Array(3).fill({ in_sql: { label: expect.any(String) } }));
});

test("Spark reads a job's Delta output, at each version, after a file was added and one replaced", async () => {
  await user.process('delta', 'a.csv', csvOf('old', 3));
  await user.process('delta', 'b.csv', 'id,text,added\n7,other,yes\n');
  await user.process('delta', 'a.csv', csvOf('new', 2));
  const { latest, counts } = await spark.run(`
    path = '${await user.download('delta')}'
    table = spark.read.format('delta').load(path)
    result = {
        'latest': rows(table.orderBy('text').select('text', 'added', 'response', 'response_status', 'response_meta.row')),
        'counts': [
            len(spark.read.format('delta').option('versionAsOf', row.version).load(path).collect())
            for row in spark.sql(f'DESCRIBE HISTORY delta.\`{path}\`').orderBy('version').collect()
        ],
    }
  `);
  const expected = (text, row, added = null) => ({
    text,
    added,
    response: syntheticText(`Classify: ${text}`),
    response_status: 'ok',
    row,
  });
  expect(latest).toEqual([expected('new 0', 1), expected('new 1', 2), expected('other', 1, 'yes')]);
  expect(counts.filter((count, at) => count > 0 && count !== counts[at - 1])).toEqual([3, 4, 3]);
});
