import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Duration } from 'aws-cdk-lib';
import { Vpc } from 'aws-cdk-lib/aws-ec2';
import { LayerVersion } from 'aws-cdk-lib/aws-lambda';
import { Bucket } from 'aws-cdk-lib/aws-s3';
import { AwsSolutionsChecks } from 'cdk-nag';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { Rowcall } from '../../infra/index.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { allowedTo, allowedToHandler, flatten, permits, resourcesOf } from '../support/template.ts';
import { build, promptJob, synth } from './synth.ts';

const CLAUDE = 'anthropic.claude-haiku-4-5-20251001-v1:0';

const plain = synth().template.toJSON();
const everything = synth((stack) => ({
  jobs: [
    { job: promptJob('long', { system: 'Be thorough. '.repeat(1000) }), redshift: true },
    { job: promptJob('claude', { model: `bedrock/us.${CLAUDE}`, mode: 'batch', column: 'deep' }), follows: 'long' },
  ],
  vpc: Vpc.fromVpcAttributes(stack, 'Vpc', {
    vpcId: 'vpc-0123abcd',
    availabilityZones: ['a'],
    privateSubnetIds: ['subnet-1'],
  }),
  layers: [LayerVersion.fromLayerVersionArn(stack, 'Layer', 'arn:aws:lambda:us-east-1:000000000000:layer:onnx:1')],
  readableBuckets: [Bucket.fromBucketName(stack, 'Lake', 'lake')],
  memorySize: 4096,
  environment: { HTTPS_PROXY: 'http://proxy.internal:3128', TEAM: 'data' },
  warmThroughput: { writeUnitsPerSecond: 20_000, readUnitsPerSecond: 12_000 },
  ledgerRetention: Duration.days(90),
  athenaDatabase: 'enriched',
}));
const full = everything.template.toJSON();
const functionsOf = (template) => resourcesOf(template, 'AWS::Lambda::Function');

test('npx cdk synth works from the root, and makes a stack of the example jobs', async () => {
  const out = scratchFolder();
  // Without `--build ''` it would replace dist/ under the other tests.
  await promisify(execFile)('npx', ['cdk', 'synth', '--quiet', '--build', '', '--output', out], { cwd: PROJECT });
  const { Outputs } = JSON.parse(readFileSync(join(out, 'Rowcall.template.json'), 'utf8'));
  const { jobs } = JSON.parse(flatten(Outputs.RowcallDeployment.Value));
  const examples = readdirSync(join(PROJECT, 'examples/jobs')).filter((name) => name.endsWith('.yaml'));
  expect(jobs).toEqual(examples.map((name) => name.replace('.yaml', '')));
});

test('every resource and output of 0.1.0 keeps its logical id, so that a deployed stack is updated in place', () => {
  const released = JSON.parse(readFileSync(join(PROJECT, 'test/fixtures/stack-0.1.0.json'), 'utf8'));
  const types = Object.fromEntries(Object.entries(full.Resources).map(([id, { Type }]) => [id, Type]));
  expect(types).toMatchObject(released.resources);
  expect(Object.keys(full.Outputs)).toEqual(expect.arrayContaining(released.outputs));
});

test('cdk-nag finds nothing with every option on, and does find a careless bucket', () => {
  const rulesBroken = ({ app }) =>
    new AwsSolutionsChecks(app).validateScope(app).violations.map(({ ruleName }) => ruleName);
  expect(rulesBroken(everything)).toEqual([]);
  const careless = build();
  new Bucket(careless.stack, 'Careless');
  expect(rulesBroken(careless)).toContain('AwsSolutions-S10');
});

test('all functions are Node 24 on arm64, reserve no concurrency, and keep a long prompt out of their 4 KB', () => {
  expect(functionsOf(full)).toHaveLength(7);
  for (const lambda of functionsOf(full)) {
    expect(lambda).toMatchObject({ Runtime: 'nodejs24.x', Architectures: ['arm64'] });
    expect(lambda.ReservedConcurrentExecutions).toBeUndefined();
    expect(JSON.stringify(lambda.Environment).length).toBeLessThan(1000);
  }
});

test('the bucket is private, encrypted and TLS only, and it and the table outlive the stack', () => {
  const [bucket] = resourcesOf(plain, 'AWS::S3::Bucket');
  const [table] = resourcesOf(plain, 'AWS::DynamoDB::Table');
  expect(Object.values(bucket.PublicAccessBlockConfiguration)).toEqual([true, true, true, true]);
  expect(JSON.stringify(bucket.BucketEncryption)).toContain('AES256');
  expect(resourcesOf(plain, 'AWS::S3::BucketPolicy')[0].PolicyDocument.Statement).toMatchObject([
    { Effect: 'Deny', Condition: { Bool: { 'aws:SecureTransport': 'false' } } },
  ]);
  for (const { id } of [bucket, table]) {
    expect(plain.Resources[id]).toMatchObject({ DeletionPolicy: 'Retain', UpdateReplacePolicy: 'Retain' });
  }
});

test('work files expire, large answers only after their entries, and inputs and outputs never', () => {
  const expiries = (template) =>
    resourcesOf(template, 'AWS::S3::Bucket')[0]
      .LifecycleConfiguration.Rules.filter((rule) => rule.ExpirationInDays)
      .map((rule) => [rule.Prefix, rule.ExpirationInDays]);
  // An execution may last a year, and needs its chunks until it ends.
  const work = { 'work/': 400, 'work/_batches/': 30, 'work/_map-results/': 30 };
  expect(Object.fromEntries(expiries(plain))).toEqual(work);
  expect(Object.fromEntries(expiries(full))).toEqual({ ...work, 'ledger/': 91 });
  expect(resourcesOf(full, 'AWS::DynamoDB::Table')[0]).toMatchObject({
    TimeToLiveSpecification: { AttributeName: 'expires', Enabled: true },
    WarmThroughput: { WriteUnitsPerSecond: 20_000 },
  });
});

test('only uploads to input/ start a run, and an event that fails at either end goes to the dead-letter queue', () => {
  const [rule] = flatten(resourcesOf(plain, 'AWS::Events::Rule'));
  expect(rule.EventPattern.detail).toEqual({ bucket: { name: ['<Bucket>'] }, object: { key: [{ prefix: 'input/' }] } });
  expect(rule.Targets[0].DeadLetterConfig.Arn).toBe('<DeadLetterQueue.Arn>');
  const start = functionsOf(plain).find(({ Handler }) => Handler === 'start.handler');
  expect(flatten(start.DeadLetterConfig.TargetArn)).toBe('<DeadLetterQueue.Arn>');
});

test('stopped runs, drift and dead letters raise alarms, which the topic accepts', () => {
  const alarms = flatten(resourcesOf(plain, 'AWS::CloudWatch::Alarm'));
  expect(alarms.map(({ MetricName, AlarmActions }) => [MetricName, ...AlarmActions])).toEqual([
    ['ExecutionsFailed', '<MonitoringTopic>'],
    ['DriftFlags', '<MonitoringTopic>'],
    ['ApproximateNumberOfMessagesVisible', '<MonitoringTopic>'],
  ]);
  expect(resourcesOf(plain, 'AWS::SNS::TopicPolicy')[0].PolicyDocument.Statement).toContainEqual(
    expect.objectContaining({ Effect: 'Allow', Principal: { Service: 'cloudwatch.amazonaws.com' } }),
  );
  expect(resourcesOf(plain, 'AWS::CloudWatch::Dashboard')).toHaveLength(1);
});

test.each([
  ['s3:PutObject', '<Bucket.Arn>/input/pii/a.csv', []],
  ['s3:DeleteObject', '<Bucket.Arn>/input/pii/a.csv', []],
  ['s3:GetObject', '<Bucket.Arn>/input/pii/a.csv', ['start', 'split']],
  ['s3:GetObject', 'arn:aws:s3:::lake/a.csv', ['split']],
  ['s3:PutObject', 'arn:aws:s3:::lake/a.csv', []],
  ['s3:PutObject', '<Bucket.Arn>/output/pii/a', ['split', 'batch', 'work', 'finish']],
  ['s3:ListBucketVersions', '<Bucket.Arn>', ['start']],
  ['dynamodb:Scan', '<Table.Arn>', []],
  ['secretsmanager:GetSecretValue', '<Secret>', ['split', 'batch', 'work', 'redshift']],
  ['states:StartExecution', '<StateMachine>', ['start', 'gather', 'finish']],
  [
    'states:DescribeExecution',
    'arn:aws:states:us-east-1:000000000000:execution:<StateMachine.Name>:run',
    ['start', 'gather', 'finish'],
  ],
  ['glue:UpdateTable', 'arn:aws:glue:us-east-1:000000000000:table/enriched/long', ['finish']],
  ['glue:UpdateTable', 'arn:aws:glue:us-east-1:000000000000:table/enriched/other', []],
  ['bedrock:InvokeModel', `arn:aws:bedrock:us-west-2::foundation-model/${CLAUDE}`, ['work']],
  ['bedrock:InvokeModel', `arn:aws:bedrock:us-east-1:000000000000:inference-profile/us.${CLAUDE}`, ['work']],
  ['bedrock:InvokeModel', 'arn:aws:bedrock:us-east-1::foundation-model/amazon.nova-pro-v1:0', []],
  ['bedrock:StopModelInvocationJob', 'arn:aws:bedrock:us-east-1:000000000000:model-invocation-job/a', ['batch']],
  ['iam:PassRole', '<BedrockBatchRole.Arn>', ['batch']],
])('%s on %s is for %j', (action, resource, handlers) => {
  const all = ['start', 'gather', 'split', 'batch', 'work', 'finish', 'redshift'];
  expect(all.filter((handler) => permits(allowedToHandler(full, handler), action, resource))).toEqual(handlers);
});

test("the roles that another account's bucket and Lake Formation must name are those of split and finish", () => {
  const { stack, rowcall } = everything;
  const roleOf = (name) => functionsOf(full).find(({ Handler }) => Handler === `${name}.handler`).Role;
  expect(stack.resolve(rowcall.splitRole.roleArn)).toEqual(roleOf('split'));
  expect(stack.resolve(rowcall.finishRole.roleArn)).toEqual(roleOf('finish'));
});

test("Bedrock's batch role reaches only the batch files, and exists only for a job that needs it", () => {
  const roleIn = (template) => resourcesOf(template, 'AWS::IAM::Role').find(({ id }) => id.includes('BedrockBatch'));
  const allowed = allowedTo(full, roleIn(full).id);
  expect(permits(allowed, 's3:PutObject', '<Bucket.Arn>/work/_batches/claude/out')).toBe(true);
  expect(permits(allowed, 's3:GetObject', '<Bucket.Arn>/output/claude/a')).toBe(false);
  expect(roleIn(plain)).toBeUndefined();
});

test('a Bedrock job in sync mode may stop a batch that is left over, but not submit one', () => {
  const template = synth({ jobs: [{ job: promptJob('claude', { model: `bedrock/us.${CLAUDE}` }) }] }).template.toJSON();
  const batch = 'arn:aws:bedrock:us-east-1:000000000000:model-invocation-job/a';
  const may = (action) => permits(allowedToHandler(template, 'batch'), `bedrock:${action}`, batch);
  expect(['GetModelInvocationJob', 'StopModelInvocationJob', 'ListModelInvocationJobs'].every(may)).toBe(true);
  expect(may('CreateModelInvocationJob')).toBe(false);
  expect(permits(allowedToHandler(plain, 'batch'), 'bedrock:StopModelInvocationJob', batch)).toBe(false);
});

test('the functions that call endpoints join the VPC, and the worker gets the memory and layers', () => {
  const inVpc = functionsOf(full).filter(({ VpcConfig }) => VpcConfig?.SubnetIds[0] === 'subnet-1');
  expect(inVpc.map(({ Handler }) => Handler)).toEqual(['batch.handler', 'work.handler', 'redshift.handler']);
  expect(inVpc[1]).toMatchObject({ MemorySize: 4096, Layers: [expect.stringContaining('layer:onnx')] });
  expect(permits(allowedToHandler(full, 'work'), 'ec2:CreateNetworkInterface', '*')).toBe(true);
});

test("a VPC's proxy is not given to the functions outside it", () => {
  for (const { VpcConfig, Environment } of functionsOf(full)) {
    expect(Environment.Variables.TEAM).toBe('data');
    expect('HTTPS_PROXY' in Environment.Variables).toBe(VpcConfig !== undefined);
  }
});

test('small workers leave the batch step its memory, and long answers make for short Redshift batches', () => {
  const jobs = [promptJob('long', { maxTokens: 4000 }), promptJob('vector', { prompt: undefined, embed: '{{text}}' })];
  const template = synth({ jobs: jobs.map((job) => ({ job, redshift: true })), memorySize: 512 }).template.toJSON();
  const memoryOf = (name) => functionsOf(template).find(({ Handler }) => Handler === `${name}.handler`).MemorySize;
  expect([memoryOf('work'), memoryOf('batch')]).toEqual([512, 1769]);
  expect(flatten(template.Outputs.RowcallRedshiftSqlLong.Value)).toContain('MAX_BATCH_ROWS 250;');
  expect(flatten(template.Outputs.RowcallRedshiftSqlVector.Value)).toContain('MAX_BATCH_ROWS 91;');
});

test('the Redshift statement names the function and a role that may invoke it', () => {
  expect(flatten(full.Outputs.RowcallRedshiftSqlLong.Value)).toBe(
    'CREATE OR REPLACE EXTERNAL FUNCTION f_long(VARCHAR(65535)) RETURNS VARCHAR(65535) STABLE ' +
      "LAMBDA '<FunctionsRedshiftlong>' IAM_ROLE '<RedshiftRole.Arn>' MAX_BATCH_ROWS 1000;",
  );
  expect(allowedTo(full, full.Outputs.RowcallRedshiftRoleArn.Value['Fn::GetAtt'][0])).toEqual([
    ['lambda:InvokeFunction', '<FunctionsRedshiftlong.Arn>'],
  ]);
});

test('two constructs fit in one stack', () => {
  const { app, stack } = build();
  new Rowcall(stack, 'Other', { jobs: [{ job: promptJob('pii') }] });
  const { Outputs } = app.synth().getStackByName('Test').template;
  expect(Object.keys(Outputs)).toEqual(expect.arrayContaining(['RowcallBucketName', 'OtherBucketName']));
});

describe('synthesis refuses', () => {
  const follower = (name, follows, column = name) => ({ job: promptJob(name, { column }), follows });

  test.each([
    [{ jobs: [] }, 'at least one'],
    [{ jobs: ['no-such.yaml'] }, 'no-such.yaml: cannot read the job file'],
    [{ jobs: [follower('a', 'a')] }, 'a follows a'],
    [{ jobs: [follower('a', 'c'), follower('b', 'a'), follower('c', 'b')] }, 'a follows c follows b follows a'],
    [{ jobs: [follower('a', 'typo')] }, 'a: follows "typo", but the jobs are: a'],
    [{ jobs: [follower('a', undefined, 'x'), follower('b', 'a'), follower('c', 'b', 'x')] }, 'column "x" from a'],
    [{ jobs: [follower('a-b'), follower('A_b')] }, 'the same name'],
    [{ jobs: [{ job: promptJob('a', { schema: z.object({}) }) }] }, 'JSON Schema'],
    [{ jobs: [{ job: { name: 'a', module: 'a.js' }, redshift: true }] }, 'redshift: { columns'],
    [{ jobs: [{ job: promptJob('a', { model: 'opnai/gpt-4o' }) }] }, 'a: model: unknown provider'],
    [{ jobs: [{ job: promptJob('a', { schema: { type: 'strng' } }) }] }, 'a: schema'],
    [{ maxWorkers: 0 }, 'maxWorkers: must be a whole number from 1 to 10000, not 0'],
    [{ workerTimeout: Duration.hours(1) }, 'workerTimeout'],
    [{ ledgerRetention: Duration.hours(36) }, 'ledgerRetention'],
    [{ athenaDatabase: 'My-Data' }, 'lower-case'],
  ])('case %#', (props, message) => {
    expect(() => build(props)).toThrow(message);
  });

  test('a job that holds a value of the deployment', () => {
    const props = (stack) => ({ jobs: [{ job: promptJob('a', { baseUrl: `https://${stack.region}.example.com` }) }] });
    expect(() => build(props)).toThrow('only the deployment knows');
  });

  test('a module whose import cannot be bundled, unless it is named as external', () => {
    const module = join(scratchFolder(), 'native.js');
    writeFileSync(module, "import model from 'onnx-native'; export default () => model;");
    const jobs = [{ job: { name: 'a', module } }];
    expect(() => build({ jobs })).toThrow(/Could not resolve "onnx-native"[\s\S]*externalModules/);
    const { rowcall } = build({ jobs, externalModules: ['onnx-native'] });
    expect(rowcall.node.metadata.map(({ data }) => data).join()).toContain('come from layers');
  });
});
