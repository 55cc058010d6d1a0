import { readFileSync } from 'node:fs';
import { executionArn } from '../../src/aws/execution.ts';

/** The AWS requests that the deployment's functions have sent, as stack/record-calls.mjs noted them. */
export function recordedCalls({ callLog }) {
  return readFileSync(callLog, 'utf8')
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

/** The `[action, resource]` pairs that IAM would check for a call. Resources are labelled as `flatten` labels them. */
export function permissionsFor(call, deployment) {
  const labels = {
    [deployment.table]: '<Table.Arn>',
    [deployment.stateMachineArn]: '<StateMachine>',
    [deployment.outputs.RowcallSecretArn]: '<Secret>',
  };
  if (call.service === 's3') return s3Permissions(call, deployment.bucket);
  // Only one of the stack's functions is invoked by another.
  if (call.service === 'lambda') return [['lambda:InvokeFunction', '<FunctionsSnowflakeWorksnow.Arn>']];
  const action = `${call.service}:${call.target.split('.').at(-1)}`;
  if (action === 'states:DescribeExecution') {
    const own = executionArn(deployment.stateMachineArn, '');
    const label = 'arn:aws:states:us-east-1:000000000000:execution:<StateMachine.Name>:';
    return call.names.map((name) => [action, name.replace(own, label)]);
  }
  if (call.service !== 'glue') return call.names.map((name) => [action, labels[name] ?? name]);
  const [database, table] = call.names;
  const resources = ['catalog', `database/${database}`, `table/${database}/${table}`];
  return resources.map((resource) => [action, `arn:aws:glue:us-east-1:000000000000:${resource}`]);
}

function s3Permissions({ method, path, copySource, names }, ownBucket) {
  const arnOf = (bucketAndKey) => {
    const [bucket, ...key] = bucketAndKey.replace(/^\/|\/$/g, '').split('/');
    const label = { [ownBucket]: '<Bucket.Arn>', lake: '<Lake.Arn>' }[bucket] ?? bucket;
    return [label, ...key].join('/');
  };
  const [location, search] = path.split('?');
  const query = new URLSearchParams(search);
  const resource = arnOf(decodeURIComponent(location));

  if (query.has('list-type')) return [['s3:ListBucket', resource]];
  if (query.has('delete')) return names.map((key) => ['s3:DeleteObject', `${resource}/${key}`]);
  if (query.has('uploads') || query.has('uploadId'))
    return [[method === 'DELETE' ? 's3:AbortMultipartUpload' : 's3:PutObject', resource]];
  const unknown = [...query.keys()].filter((name) => !['x-id', 'versionId'].includes(name));
  if (unknown.length > 0) throw new Error(`Add the permissions for ${method} ${path} to this file.`);
  if (method === 'DELETE') return [['s3:DeleteObject', resource]];
  if (method === 'PUT') {
    const source = copySource ? [['s3:GetObject', arnOf(decodeURIComponent(copySource))]] : [];
    return [['s3:PutObject', resource], ...source];
  }
  // Without ListBucket a missing object would be a 403, which the stores take for a refusal.
  return [
    [query.has('versionId') ? 's3:GetObjectVersion' : 's3:GetObject', resource],
    ['s3:ListBucket', resource.split('/')[0]],
  ];
}
