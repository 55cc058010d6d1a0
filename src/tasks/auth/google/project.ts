import { InvalidInputError } from '../../../errors.ts';

export const VERTEX_URL = 'https://aiplatform.googleapis.com/v1';

const PLACE = /\/projects\/([^/]+)(?:\/locations\/([^/]+))?.*$/;
const GOOGLES_OWN_HOST = /^(?:(?:([a-z\d-]+)-)?aiplatform|aiplatform\.(us|eu)\.rep)\.googleapis\.com$/;

/** Whose Vertex is called, and where. */
interface Place {
  project?: string;
  location?: string;
}

/** What a base URL, or the name of a resource, says of its place. */
export function placeIn(path: string): Place {
  const [, project, location] = PLACE.exec(`/${path}`) ?? [];
  return { project, location };
}

/** Takes the place out of a URL's path, and gives the URL the host of `location`, unless it is some other server's. */
export function toApiRoot(url: URL, location: string): void {
  url.pathname = url.pathname.replace(PLACE, '');
  if (!GOOGLES_OWN_HOST.test(url.hostname)) return;
  if (location === 'global') url.hostname = 'aiplatform.googleapis.com';
  else if (location === 'us' || location === 'eu') url.hostname = `aiplatform.${location}.rep.googleapis.com`;
  else url.hostname = `${location}-aiplatform.googleapis.com`;
}

export function locationOf({ hostname, pathname }: URL, otherwise = 'global'): string {
  const [, region, multiRegion] = GOOGLES_OWN_HOST.exec(hostname) ?? [];
  return placeIn(pathname).location ?? region ?? multiRegion ?? otherwise;
}

/** The base URL with a project and a location in its path. What it says itself wins over the `defaults`. */
export function withPlace(base: URL, defaults: Place, whereToSet: string): URL {
  const project = placeIn(base.pathname).project ?? defaults.project;
  const location = locationOf(base, defaults.location);
  if (!project)
    throw new InvalidInputError(`No Google Cloud project is named. Set GOOGLE_CLOUD_PROJECT ${whereToSet}.`);
  if (!/^[\w.:-]+$/.test(project) || /^\.+$/.test(project)) {
    throw new InvalidInputError(`"${project}" is no Google Cloud project. Give its id or its number.`);
  }
  if (!/^[a-z][a-z\d-]*$/.test(location)) {
    throw new InvalidInputError(`"${location}" is no Google Cloud location. Give one such as global or europe-west4.`);
  }
  const url = new URL(base);
  // Added here rather than to `baseUrl`, which is in the keys, so that they are the same through a gateway's chat API.
  if (url.pathname === '/') url.pathname = '/v1';
  toApiRoot(url, location);
  url.pathname = `${url.pathname.replace(/\/$/, '')}/projects/${project}/locations/${location}`;
  return url;
}
