/** The service tier that a job's `params` ask for, under OpenAI's name or Bedrock's. */
export function tierIn(params: Record<string, unknown> = {}): string | undefined {
  const tier = String(params.service_tier ?? Object(params.serviceTier).type ?? 'auto').toLowerCase();
  return tier === 'auto' ? undefined : tier;
}
