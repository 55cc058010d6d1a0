// Written without Intl, whose first use costs every run some 20 ms.

export function formatCount(count: number): string {
  return String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ',');
}

/** Three significant digits, or the whole number if it has more. */
export function formatNumber(value: number): string {
  return Math.abs(value) >= 100 ? formatCount(value) : String(Number(value.toPrecision(3)));
}

/** Never rounds to 0% or 100% a share that is neither. */
export function formatShare(share: number): string {
  const margin = Math.min(share, 1 - share);
  const decimals = margin > 1e-9 ? Math.max(1, Math.ceil(-Math.log10(margin)) - 2) : 0;
  return `${Number((share * 100).toFixed(decimals))}%`;
}

/** Cents, or two significant digits of less than a cent. */
export function formatDollars(usd: number): string {
  if (usd > 0 && usd < 0.00995) return `$${usd.toFixed(Math.min(10, 1 - Math.floor(Math.log10(usd))))}`;
  return `$${usd.toFixed(2).replace(/\B(?=(\d{3})+\.)/g, ',')}`;
}

export function formatDuration(seconds: number): string {
  if (seconds < 0.9995) return `${formatNumber(seconds * 1000)} ms`;
  if (seconds < 59.5) return `${Number(seconds.toPrecision(2))} s`;
  const [unit, small, ratio, count] =
    seconds < 3600
      ? (['min', 's', 60, seconds] as const)
      : seconds < 48 * 3600
        ? (['h', 'min', 60, seconds / 60] as const)
        : (['days', 'h', 24, seconds / 3600] as const);
  const rest = Math.round(count) % ratio;
  return `${formatCount(Math.floor(Math.round(count) / ratio))} ${unit}${rest ? ` ${rest} ${small}` : ''}`;
}
