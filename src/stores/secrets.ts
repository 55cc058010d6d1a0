/** Reads an API key or a `${NAME}`: the environment on one machine, the job's secret on AWS. */
export interface Secrets {
  /** Cheap enough to call for every request. */
  get(name: string): Promise<string | undefined>;
  /** Reads them again after a key was refused. True if any has changed, so that a rotation costs no pause. */
  refresh(): Promise<boolean>;
  /** Completes "Set NAME …" in a message: `in the environment`, `in the secret …`. */
  readonly place: string;
}
