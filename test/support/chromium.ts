import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { needs } from './quick.ts';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable'];

function onPath(names) {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

function installWithApt() {
  if (process.getuid?.() !== 0 || !onPath(['apt-get'])) return undefined;
  const options = { stdio: 'ignore', env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' } };
  spawnSync('apt-get', ['update'], options);
  spawnSync(
    'apt-get',
    ['install', '-y', '--no-install-recommends', '-o', 'DPkg::Lock::Timeout=120', 'chromium'],
    options,
  );
  return onPath(NAMES);
}

export const NO_CHROMIUM = 'Chromium is not on PATH and could not be installed: install it, or set CHROMIUM_PATH';

/** Undefined where there is no Chromium and none can be installed. */
export async function launchChromium() {
  needs('Chromium');
  const executablePath = process.env.CHROMIUM_PATH ?? onPath(NAMES) ?? installWithApt();
  // Playwright's own flags already turn off background networking, updates and sync.
  return executablePath && chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
}
