// The page uses nothing but the documented API.

export class Refusal extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

export function url(parts, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return parts.map(encodeURIComponent).join("/") + (given.toString() && `?${given}`);
}

export async function send(method, parts, { query, body, token, within = 15 } = {}) {
  const headers = { "X-Tiepoint-Page": "1", "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const options = { method, headers, body: body && JSON.stringify(body), signal: AbortSignal.timeout(within * 1000) };
  const response = await fetch(`api/v1/${url(parts, query)}`, options).catch(() => {
    const doubt = method === "GET" ? "" : ", so it is not known whether this was carried out";
    throw new Refusal(0, `the console does not answer${doubt}`);
  });
  if (response.ok) return response;
  throw new Refusal(response.status, (await response.json().catch(() => ({}))).detail ?? response.statusText);
}

export const get = async (parts, query, within = 3) => (await send("GET", parts, { query, within })).json();

/** For a panel that can fail alone. */
export const getOrWhy = (...request) => get(...request).catch((refusal) => ({ refusal: refusal.message }));
