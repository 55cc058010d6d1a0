import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type DeployedJob, SETTINGS_FILE, type Settings } from './settings.ts';

export const settings: Settings = JSON.parse(readFileSync(join(import.meta.dirname, SETTINGS_FILE), 'utf8'));

export function findJob(name: string): DeployedJob | undefined {
  return settings.jobs.find(({ job }) => job.name === name);
}
