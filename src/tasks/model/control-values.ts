import { isPlaceholder, type Template, type Values } from '../../job/template.ts';

/**
 * The cells of a control request: one harmless word for every placeholder. The rest of the request is the job's own,
 * so that whatever would make the endpoint reject every row makes it reject this one too.
 */
export function controlValues(templates: Template[]): Values {
  const placeholders = templates.flatMap((template) => template.filter(isPlaceholder));
  return new Map(placeholders.map(({ placeholder }) => [placeholder, 'test']));
}
