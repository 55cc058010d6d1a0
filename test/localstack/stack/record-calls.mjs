// Loaded into every function of the test deployment, to note the AWS requests that it sends.
import { appendFileSync } from 'node:fs';
import { ClientRequest } from 'node:http';

const callLog = new URL(import.meta.url).searchParams.get('callLog');
// Another stack on the same LocalStack has other resources and policies.
const isTestDeployment = process.env.AWS_LAMBDA_FUNCTION_NAME?.startsWith('Rowcall-');
const noted = new Set();
const { end } = ClientRequest.prototype;

ClientRequest.prototype.end = function (...args) {
  const service = /Credential=(?:[^/]+\/){3}([^/]+)/.exec(this.getHeader('authorization'))?.[1];
  if (service && isTestDeployment) note(this, service, args[0]);
  return end.apply(this, args);
};

function note(request, service, body) {
  const line = JSON.stringify({
    handler: process.env._HANDLER,
    pid: process.pid,
    service,
    method: request.method,
    path: request.path,
    target: request.getHeader('x-amz-target'),
    copySource: request.getHeader('x-amz-copy-source'),
    names: namesIn(request, service, body),
  });
  if (!noted.has(line)) appendFileSync(callLog, `${line}\n`);
  noted.add(line);
}

/** The resources that a request names in its body. */
function namesIn(request, service, body) {
  const text = () => Buffer.from(body).toString();
  if (service === 's3') {
    return /[?&]delete\b/.test(request.path) ? [...text().matchAll(/<Key>(.*?)<\/Key>/g)].map(([, key]) => key) : [];
  }
  const { TableName, RequestItems, SecretId, stateMachineArn, executionArn, DatabaseName, TableInput } = JSON.parse(
    text(),
  );
  const names = [
    TableName,
    ...Object.keys(RequestItems ?? {}),
    SecretId,
    stateMachineArn,
    executionArn,
    DatabaseName,
    TableInput?.Name,
  ];
  return names.filter(Boolean);
}
