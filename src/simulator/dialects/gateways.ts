import { type Dialect, Refusal } from '../provider/dialect.ts';
import { openAi, readChat } from './openai.ts';

/** Routes only to upstreams that list every parameter when asked to, and sends its 200 before they can fail. */
export const openRouter: Dialect = {
  ...openAi,
  tokenRule: 'used',
  read(body) {
    const { provider, max_completion_tokens: cap } = Object(body);
    if (provider?.require_parameters && cap !== undefined) {
      throw new Refusal('not_found', 'No endpoints found that can handle the requested parameters.');
    }
    return readChat(body);
  },
  errorReply(refusal) {
    const reply = openAi.errorReply(refusal);
    return reply.status < 500 ? reply : { status: 200, body: { error: { code: 502, message: refusal.message } } };
  },
};

/** Gives no reason for the end of an answer, even at the cap, and puts a nameless function call in every message. */
export const snowflake: Dialect = {
  ...openAi,
  read(body) {
    const question = readChat(body);
    return {
      ...question,
      reply(answer) {
        const reply = question.reply(answer) as { choices: { message: object }[] };
        const choices = reply.choices.map((choice) => ({
          ...choice,
          message: { ...choice.message, function_call: { name: '', arguments: '' } },
          finish_reason: '',
        }));
        return { ...reply, choices };
      },
    };
  },
};
