import { variable } from './environment.ts';
import { METRIC_NAMESPACE, type MetricName } from './settings.ts';

/** Names and counts. Row text stays out, and so do causes, which may quote a file. */
type Fields = { job: string; run?: string } & Record<string, unknown>;

/** Writes one line of JSON. It goes straight to stdout, since Lambda's console would put a prefix before it. */
export function log(level: 'INFO' | 'WARN', message: string, fields: Fields): void {
  process.stdout.write(`${JSON.stringify({ level, message, ...fields })}\n`);
}

/** A log line in CloudWatch's embedded metric format, which needs no call and no permission. */
export function logMetrics(message: string, fields: Fields, metrics: Partial<Record<MetricName, number | null>>): void {
  const known = Object.entries(metrics).filter(([, value]) => typeof value === 'number');
  const directive = {
    Namespace: METRIC_NAMESPACE,
    Dimensions: [['Bucket']],
    Metrics: known.map(([Name]) => ({ Name })),
  };
  log('INFO', message, {
    ...fields,
    ...Object.fromEntries(known),
    Bucket: variable('ROWCALL_BUCKET'),
    _aws: known.length > 0 ? { Timestamp: Date.now(), CloudWatchMetrics: [directive] } : undefined,
  });
}
