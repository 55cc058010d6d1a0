import { AwsSolutionsChecks } from 'cdk-nag';
import { describe, expect, test } from 'vitest';
import { allowedToHandler, flatten, permits, resourcesOf } from '../support/template.ts';
import { build, promptJob, synth } from './synth.ts';

const TRUST = { iamUserArn: 'arn:aws:iam::111122223333:user/abc1-s', externalId: 'ACCOUNT_SFCRole=2_abc=' };

describe('Snowflake and Spark', { tags: ['slow'] }, () => {
  const built = synth({
    jobs: [
      { job: promptJob('pii'), snowflake: { ...TRUST, columns: ['text', 'odd "name"'] }, spark: true },
      { job: promptJob('new'), snowflake: {} },
      { job: promptJob('plain') },
    ],
  });
  const template = built.template.toJSON();

  test('cdk-nag finds nothing', () => {
    expect(new AwsSolutionsChecks(built.app).validateScope(built.app).violations).toEqual([]);
  });

  test('only the jobs that ask get anything', () => {
    const mentioned = (json) => JSON.stringify(json).match(/snowflake|spark|apigateway/i);
    expect(mentioned(synth().template.toJSON())).toBeNull();
    expect(Object.keys({ ...template.Resources, ...template.Outputs }).filter((id) => /plain/i.test(id))).toEqual([]);
  });

  test("the gateway takes only signed requests, and admits Snowflake's session of the job's role", () => {
    const methods = resourcesOf(template, 'AWS::ApiGateway::Method');
    expect(methods.map((method) => `${method.HttpMethod} ${method.AuthorizationType}`).sort()).toEqual(
      ['GET', 'GET', 'POST', 'POST'].map((method) => `${method} AWS_IAM`),
    );
    expect(flatten(resourcesOf(template, 'AWS::ApiGateway::RestApi')[0].Policy.Statement)).toEqual([
      {
        Effect: 'Allow',
        Action: 'execute-api:Invoke',
        Principal: { AWS: 'arn:aws:sts::000000000000:assumed-role/<SnowflakeRolepii>/snowflake' },
        Resource: 'execute-api:/*',
      },
    ]);
  });

  test("the role trusts Snowflake's user with its external id, and nobody before those are known", () => {
    const [known, unknown] = resourcesOf(template, 'AWS::IAM::Role')
      .filter(({ id }) => id.startsWith('RowcallSnowflakeRole'))
      .map((role) => role.AssumeRolePolicyDocument.Statement);
    expect(known).toMatchObject([
      { Principal: { AWS: TRUST.iamUserArn }, Condition: { StringEquals: { 'sts:ExternalId': TRUST.externalId } } },
    ]);
    expect(unknown).toMatchObject([{ Condition: { StringEquals: { 'aws:PrincipalAccount': 'none' } } }]);
  });

  test("the gateway's function reaches its worker and its batches, but no key, answer or other job", () => {
    const allowed = allowedToHandler(template, 'snowflake');
    const checks = [
      ['lambda:InvokeFunction', '<FunctionsSnowflakeWorkpii.Arn>'],
      ['s3:GetObject', '<Bucket.Arn>/work/_snowflake/pii/a'],
      ['s3:GetObject', '<Bucket.Arn>/work/_snowflake/new/a'],
      ['secretsmanager:GetSecretValue', '<Secret>'],
      ['dynamodb:GetItem', '<Table.Arn>'],
    ];
    expect(checks.map((check) => permits(allowed, ...check))).toEqual([true, true, false, false, false]);
  });

  test("the outputs hold Snowflake's statements, and a policy for Spark's function alone", () => {
    const url =
      'https://<SnowflakeApipii>.execute-api.us-east-1.<AWS::URLSuffix>/<SnowflakeApipiiDeploymentStageprod>/';
    expect(flatten(template.Outputs.RowcallSnowflakeIntegrationSqlPii.Value)).toBe(
      'CREATE API INTEGRATION IF NOT EXISTS rowcall_pii API_PROVIDER = aws_api_gateway ' +
        `API_AWS_ROLE_ARN = '<SnowflakeRolepii.Arn>' API_ALLOWED_PREFIXES = ('${url}') ENABLED = TRUE; ` +
        'DESCRIBE INTEGRATION rowcall_pii;',
    );
    expect(flatten(template.Outputs.RowcallSnowflakeSqlPii.Value)).toBe(
      'CREATE OR REPLACE EXTERNAL FUNCTION f_pii("text" VARCHAR, "odd ""name""" VARCHAR) RETURNS VARIANT ' +
        `API_INTEGRATION = rowcall_pii MAX_BATCH_ROWS = 200 COMPRESSION = NONE AS '${url}snowflake';`,
    );
    expect(flatten(resourcesOf(template, 'AWS::IAM::ManagedPolicy')[0].PolicyDocument.Statement)).toEqual([
      { Effect: 'Allow', Action: 'lambda:InvokeFunction', Resource: '<FunctionsSparkpii.Arn>' },
    ]);
  });

  test.each([
    [{ job: promptJob('a'), snowflake: { iamUserArn: TRUST.iamUserArn } }, 'both iamUserArn and externalId'],
    [{ job: { name: 'a', module: 'a.js' }, snowflake: {} }, 'snowflake: { columns'],
    [{ job: promptJob('a', { dedupe: false }), spark: true }, 'a Spark task that is retried'],
  ])('synthesis refuses case %#', (job, message) => {
    expect(() => build({ jobs: [job] })).toThrow(message);
  });
});
