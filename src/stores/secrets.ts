/** Reads an API key or a `${NAME}`: the environment on one machine, the job's secret on AWS. */
export interface Secrets {
  /** Cheap enough to call for every request. */
  get(name: string): Promise<string | undefined>;
  /** Reads the values again after an API key was refused. True if any has changed, so that the call can be retried. */
  refresh(): Promise<boolean>;
  /** Completes "Set NAME …" in a message: `in the environment`, `in the secret …`. */
  readonly place: string;
}
