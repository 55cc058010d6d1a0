import { Duration, Stack } from 'aws-cdk-lib';
import {
  AlarmStatusWidget,
  ComparisonOperator,
  Dashboard,
  GraphWidget,
  type IMetric,
  LogQueryWidget,
  Metric,
  TreatMissingData,
} from 'aws-cdk-lib/aws-cloudwatch';
import { SnsAction } from 'aws-cdk-lib/aws-cloudwatch-actions';
import type { ITable } from 'aws-cdk-lib/aws-dynamodb';
import { PolicyStatement, ServicePrincipal } from 'aws-cdk-lib/aws-iam';
import type { IBucket } from 'aws-cdk-lib/aws-s3';
import { Topic } from 'aws-cdk-lib/aws-sns';
import type { IQueue } from 'aws-cdk-lib/aws-sqs';
import type { IStateMachine } from 'aws-cdk-lib/aws-stepfunctions';
import { Construct } from 'constructs';
import { METRIC_NAMESPACE, type MetricName } from '../functions/shared/settings.ts';
import type { Functions } from './functions.ts';

interface MonitoringProps {
  bucket: IBucket;
  table: ITable;
  functions: Functions;
  stateMachine: IStateMachine;
  deadLetterQueue: IQueue;
}

/** Alarms to one topic, and a dashboard. */
export class Monitoring extends Construct {
  readonly topic: Topic;

  constructor(scope: Construct, id: string, props: MonitoringProps) {
    super(scope, id);
    const { bucket, table, functions, stateMachine, deadLetterQueue } = props;
    const ours = (metricName: MetricName): Metric =>
      new Metric({
        namespace: METRIC_NAMESPACE,
        metricName,
        dimensionsMap: { Bucket: bucket.bucketName },
        statistic: 'Sum',
      });

    // Alarms cannot publish to a topic under the key that AWS manages, and their messages hold no data.
    this.topic = new Topic(this, 'Topic', { enforceSSL: true });
    // The TLS policy replaces the default one, which let alarms publish.
    this.topic.addToResourcePolicy(
      new PolicyStatement({
        principals: [new ServicePrincipal('cloudwatch.amazonaws.com')],
        actions: ['sns:Publish'],
        resources: [this.topic.topicArn],
        conditions: { StringEquals: { 'aws:SourceAccount': Stack.of(this).account } },
      }),
    );

    const watched: [string, Metric, string][] = [
      ['RunStopped', stateMachine.metricFailed(), 'A run paused or failed. "rowcall aws status" gives the cause.'],
      ['Drift', ours('DriftFlags'), "A run's answers differ from the job's earlier ones. See the run's report."],
      [
        'UndeliveredEvents',
        deadLetterQueue.metricApproximateNumberOfMessagesVisible(),
        'An upload started no run. Its event is in the dead-letter queue.',
      ],
    ];
    const alarms = watched.map(([name, metric, alarmDescription]) => {
      const alarm = metric.with({ period: Duration.minutes(1) }).createAlarm(this, name, {
        alarmDescription,
        threshold: 0,
        comparisonOperator: ComparisonOperator.GREATER_THAN_THRESHOLD,
        evaluationPeriods: 1,
        treatMissingData: TreatMissingData.NOT_BREACHING,
      });
      alarm.addAlarmAction(new SnsAction(this.topic));
      return alarm;
    });

    const graph = (title: string, left: IMetric[], right: IMetric[] = []): GraphWidget =>
      new GraphWidget({ title, left, right, width: 8 });
    const { start, gather, split, batch, work, finish } = functions;
    new Dashboard(this, 'Dashboard', {
      widgets: [
        [new AlarmStatusWidget({ alarms, width: 24, height: 2 })],
        [
          graph('Runs', [ours('RunsFinished'), ours('RunsPaused'), ours('RunsFailed')]),
          graph('Rows of finished runs', [ours('RowsOk'), ours('RowsError'), ours('RowsSkipped'), ours('RowsCached')]),
          graph('Cost and calls of finished runs', [ours('CostUsd')], [ours('Calls')]),
        ],
        [
          graph('Progress', [ours('ChunksDone')], [ours('WaitSeconds')]),
          graph(
            'Workers',
            [work.metric('ConcurrentExecutions', { statistic: 'Maximum' })],
            [work.metricErrors(), work.metricThrottles()],
          ),
          graph(
            'Table',
            [table.metricConsumedWriteCapacityUnits(), table.metricConsumedReadCapacityUnits()],
            [table.metric('WriteThrottleEvents', { statistic: 'Sum' })],
          ),
        ],
        [
          new LogQueryWidget({
            title: 'Warnings',
            width: 24,
            logGroupNames: [start, gather, split, batch, work, finish].map(({ logGroup }) => logGroup.logGroupName),
            queryLines: ['filter level = "WARN"', 'fields @timestamp, job, run, message', 'sort @timestamp desc'],
          }),
        ],
      ],
    });
  }
}
