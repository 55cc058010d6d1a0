import iconv from 'iconv-lite';

/** What text looks like when it is read in the right code page. */
export interface CodePage {
  name: string;
  /** The names under which chardet reports it. */
  detectedAs: string[];
  /** For the Latin script: the accented letters of each language that is written in it. */
  alphabets: string[];
  /** The share of the text's non-ASCII words or characters that look misread. */
  oddShare(text: string): number;
}

/** Punctuation, spaces and signs that stand beside a word in any language. */
const PUNCTUATION = /[‘’“”„«»‹›…–—•·´°²®™©€£§№ºª¡\u00a0\u00ad]|^[¿‚¥±×]|(?<=^c?m)³|^µ|^[½¼¾÷¢]$/gu;

/** Only an apostrophe, a dash or a space comes within a word. */
const MISPLACED_SIGN = /\p{L}[„“”«‹°²®™©€£§¡]\p{L}|\p{L}[§¡„]|^[^A-Za-z]+[·´]|[·´][^A-Za-z]+$|(?:[°²®©£§¡ºª·].*){3}/u;

function oddWordShare(text: string, isOdd: (word: string) => boolean): number {
  const words = (text.match(/[A-Za-z\P{ASCII}]+/gu) ?? []).filter((word) => /\P{ASCII}/u.test(word));
  const odd = words.filter((word) => {
    if (MISPLACED_SIGN.test(word)) return true;
    const parts = word.split(PUNCTUATION).filter(Boolean);
    const changesCase = /\p{Ll}[^\P{Lu}A-Z]|[^\P{Ll}a-zß]\p{Lu}|[^\P{Lu}A-Z]\p{Lu}\p{Ll}{2}/u;
    return parts.some((part) => /[^\p{L}\p{M}]|[ƒˆˇµ]/u.test(part) || changesCase.test(part) || isOdd(part));
  });
  return odd.length / words.length;
}

function latin(name: string, detectedAs: string[], alphabets: string[]): CodePage {
  // Words of accented letters alone are few and short: à, é, 'üç'.
  const isOdd = (word: string): boolean =>
    !/[A-Za-z]|^[àáéèåíóúôöøæêîâäëñþÀÉÈÅÁÍÓÖØÄÜüß]$/.test(word) || /\P{ASCII}{5}/u.test(word);
  return { name, detectedAs, alphabets, oddShare: (text) => oddWordShare(text, isOdd) };
}

/** `impossible` matches spellings that the script's languages do not have. */
function otherScript(name: string, detectedAs: string[], impossible: RegExp): CodePage {
  const isOdd = (word: string): boolean => /[A-Za-zÀ-ÿ]/.test(word) || impossible.test(word);
  return { name, detectedAs, alphabets: [], oddShare: (text) => oddWordShare(text, isOdd) };
}

/** Each standard keeps its everyday characters together: `common` matches their bytes, in hexadecimal. */
function eastAsian(name: string, detectedAs: string, common: RegExp): CodePage {
  const oddShare = (text: string): number => {
    const characters = text.match(/\P{ASCII}/gu) ?? [];
    const rare = new Set(
      [...new Set(characters)].filter((one) => !common.test(iconv.encode(one, name).toString('hex'))),
    );
    // Misread Latin text shows as a lone East Asian character in a word, made of an accented letter and the next one.
    const withinLatinWords =
      text.match(/[A-Za-z][^\p{ASCII}\p{sc=Latin}](?!\P{ASCII})|(?<!\P{ASCII})[^\p{ASCII}\p{sc=Latin}][a-z]/gu) ?? [];
    return (characters.filter((one) => rare.has(one)).length + withinLatinWords.length) / characters.length;
  };
  return { name, detectedAs: [detectedAs], alphabets: [], oddShare };
}

const WESTERN_ALPHABETS = [
  'àâæçéèêëîïôœùûüÿ',
  'äöüßé',
  'áéíñóúüºª',
  'áàâãçéêíóôõúºª',
  'àèéìíòóùç',
  'åäæöøé',
  'áæðéíóöúýþ',
];
const CENTRAL_ALPHABETS = ['ąćęłńóśźż', 'áčďéěíňóřšťúůýž', 'áäčďéíĺľňóôŕšťúýž', 'áéíóöőúüű', 'čćđšž', 'ăâîşţ'];
const NOT_CYRILLIC = /^[ыьъЫЬЪ]|[аеиоуыэюя][ыьъ]|[бвгджзйклмнпрстфхцчшщ]{6}|^\p{Lu}{2,}\p{Ll}/u;

export const WESTERN = latin('windows-1252', ['windows-1252', 'ISO-8859-1'], WESTERN_ALPHABETS);

/** Where two of them give the same text, the earlier one is named. */
export const CODE_PAGES: CodePage[] = [
  WESTERN,
  latin('windows-1250', ['windows-1250', 'ISO-8859-2'], CENTRAL_ALPHABETS),
  latin('iso-8859-2', ['ISO-8859-2'], CENTRAL_ALPHABETS),
  latin('windows-1254', ['windows-1254', 'ISO-8859-9'], ['âçğıîöşûü']),
  latin('windows-1257', ['windows-1257'], ['ąčęėįšųūž', 'āčēģīķļņšūž', 'äõöüšž']),
  latin('macintosh', [], WESTERN_ALPHABETS),
  latin('cp850', [], WESTERN_ALPHABETS),
  otherScript('windows-1251', ['windows-1251'], NOT_CYRILLIC),
  otherScript('koi8-r', ['KOI8-R'], NOT_CYRILLIC),
  otherScript('cp866', [], NOT_CYRILLIC),
  otherScript('windows-1253', ['windows-1253', 'ISO-8859-7'], /ς.|.σ$|[άέήίόύώ].*[άέήίόύώ]|^.[α-ω]{4,}$/u),
  otherScript('windows-1255', ['windows-1255', 'ISO-8859-8'], /[ךםןףץ]\p{L}|^\p{M}|.[כמנ]$/u),
  otherScript('windows-1256', ['windows-1256'], /[ةى]\p{L}|^\p{M}|^[ةىؤئ]/u),
  otherScript('windows-874', ['windows-874'], /^[\p{M}ะาำ]|[เ-ไ](?![ก-ฮ])|[ะาำ]\p{M}|[ฃฅฦ]/u),
  eastAsian('shift_jis', 'Shift_JIS', /^(8[1-37-9a-f]|9[0-8])..$/),
  eastAsian('euc-jp', 'EUC-JP', /^(a[1-5]|[bc].)[a-f].$/),
  eastAsian('gb18030', 'GB18030', /^(a[1-38]|[bc].|d[0-7])[a-f].$/),
  eastAsian('big5', 'Big5', /^(a[1-9a-f]|b.|c[0-6])..$/),
  eastAsian('euc-kr', 'EUC-KR', /^(a[1-4]|b.|c[0-8])[a-f].$/),
];
