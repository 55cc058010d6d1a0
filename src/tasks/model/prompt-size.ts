import { expand } from '../../job/template.ts';
import type { AnswerFormat } from '../../schema/answer-format.ts';
import { type Part, textPart } from '../request.ts';
import { expandSetting, type Lookup } from '../variables.ts';
import type { Params, PromptContent } from './providers/dialect.ts';

/** Lists all that a prompt's call sends which a provider may count as input: the messages, the schema and `params`. */
export function promptParts(
  params: Params,
  format: AnswerFormat | undefined,
  lookup: Lookup,
): (content: PromptContent) => Part[] {
  // Tools, system blocks and documents can all come as parameters. A number or a flag is never read by the model.
  const texts = Object.values(expandSetting(params, lookup)).filter(
    (value) => typeof value === 'string' || value === Object(value),
  );
  const inParams = texts.map((value) => textPart(typeof value === 'string' ? value : JSON.stringify(value)));
  return ({ system = '', prompt }) => [
    ...inParams,
    textPart(expand(system, lookup)),
    textPart(format?.way.text ?? ''),
    textPart(expand(prompt, lookup)),
  ];
}
