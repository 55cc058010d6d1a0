import { CloudFormationClient, DescribeStacksCommand, type Output } from '@aws-sdk/client-cloudformation';
import { InvalidInputError } from '../errors.ts';
import { clientSettings } from '../stores/aws/client.ts';
import { withRetries } from '../stores/aws/requests.ts';
import { parseDocument } from '../stores/documents.ts';
import { DEPLOYMENT_OUTPUT, type Deployment } from './deployment.ts';

/** `name` is a stack, or `<stack>/<construct id>` where the stack holds several constructs. */
export async function findDeployment(name: string): Promise<Deployment> {
  const [stack = '', ...path] = name.split('/');
  // An output's key is its construct's path without punctuation.
  const key = `${path.join('')}Deployment`.replace(/[^A-Za-z0-9]/g, '').toLowerCase();
  const hasKey = (found: string): boolean => (path.length > 0 ? found === key : found.endsWith(key));
  const outputs = (await outputsOf(stack)).filter(
    // LocalStack leaves descriptions out.
    ({ OutputKey = '', Description = DEPLOYMENT_OUTPUT }) =>
      hasKey(OutputKey.toLowerCase()) && Description === DEPLOYMENT_OUTPUT,
  );
  if (outputs.length > 1) {
    throw new InvalidInputError(
      `The stack ${stack} holds several Rowcall constructs. Choose one with --stack ${stack}/<construct id>.`,
    );
  }
  if (!outputs[0]?.OutputValue) {
    throw new InvalidInputError(`${name} holds no Rowcall construct. Check --stack, or wait until it is deployed.`);
  }
  return parseDocument<Deployment>(outputs[0].OutputValue, `The stack ${stack}`);
}

function outputsOf(stack: string): Promise<Output[]> {
  const client = new CloudFormationClient(clientSettings());
  return withRetries(`find the stack ${stack}`, async () => {
    try {
      return (await client.send(new DescribeStacksCommand({ StackName: stack }))).Stacks?.[0]?.Outputs ?? [];
    } catch (error) {
      if ((error as Error).name !== 'ValidationError') throw error;
      throw new InvalidInputError(
        `There is no stack named ${stack} in ${await client.config.region()}. Deploy it with \`npx cdk deploy\`, or check --stack and AWS_REGION.`,
      );
    }
  });
}
