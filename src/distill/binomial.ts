/** The chance of at most `errors` in `rows` rows, if each is one with the chance `rate`. */
export function binomialCdf(errors: number, rows: number, rate: number): number {
  if (errors >= rows) return 1;
  // In logarithms, since the first terms of a large sample are too small for a double.
  let logTerm = rows * Math.log1p(-rate);
  let sum = 0;
  for (let count = 0; count <= errors; count++) {
    sum += Math.exp(logTerm);
    logTerm += Math.log(((rows - count) / (count + 1)) * (rate / (1 - rate)));
  }
  return sum;
}

/** The most errors in `rows` rows that still show a share of `target` to be right. -1 if even none would not. */
export function allowedErrors(rows: number, target: number, risk: number): number {
  let [allowed, tooMany] = [-1, rows];
  while (tooMany - allowed > 1) {
    const middle = Math.floor((allowed + tooMany) / 2);
    if (binomialCdf(middle, rows, 1 - target) <= risk) allowed = middle;
    else tooMany = middle;
  }
  return allowed;
}

/** The fewest rows that can show a share of `target` to be right. */
export function fewestRows(target: number, risk: number): number {
  return Math.ceil(Math.log(risk) / Math.log(target));
}

/** Clopper and Pearson's lower bound on the share that is right. */
export function lowerBound(errors: number, rows: number, risk: number): number {
  let [low, high] = [0, 1];
  for (let step = 0; step < 40; step++) {
    const middle = (low + high) / 2;
    if (binomialCdf(errors, rows, 1 - middle) <= risk) low = middle;
    else high = middle;
  }
  return low;
}
