// Numbers and times as text. Every time is in UTC.

export const NONE = "–";
export const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const formats = new Map();

function formatted(value, key, options) {
  if (value == null) return NONE;
  if (!formats.has(key)) formats.set(key, new Intl.NumberFormat("en-GB", options));
  return formats.get(key).format(value).replace("-", "−");
}

const digits = (places) => ({ minimumFractionDigits: places, maximumFractionDigits: places });

export const fixed = (value, places = 0) => formatted(value, places, digits(places));
export const signed = (value, places) =>
  formatted(value, `+${places}`, { ...digits(places), signDisplay: "exceptZero" });
export const full = (value) => formatted(value, "full", { maximumSignificantDigits: 15 });
export const percent = (fraction, places = 2) =>
  fraction == null ? NONE : `${fixed(100 * fraction, places)}%`;
export const signedPercent = (value) => (value == null ? NONE : `${signed(value, 2)}%`);
export const tone = (change) => (change > 0 ? "up" : change < 0 ? "down" : "");
export const words = (label) => label?.replaceAll("_", " ") ?? "";
export const capital = (label) => words(label).replace(/^./, (letter) => letter.toUpperCase());

/** The fewest places, within limits, that show each of these numbers whole. */
export function placesFor(values, least = 2, most = 6) {
  let places = least;
  for (const value of values) {
    while (places < most && value != null && Number(value.toFixed(places)) !== value) places++;
  }
  return places;
}

const iso = (time) => new Date(time).toISOString();
export const day = (time) => iso(time).slice(0, 10);
export const dayAndMonth = (date) => `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
export const clock = (time) => iso(time).slice(11, 19);
export const stamp = (time) => (time == null ? NONE : `${day(time)} ${clock(time)}`);

export function age(milliseconds) {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  if (seconds < 60) return `${seconds}s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86_400)}d`;
}

export const kind = ({ kind: name, return_type: returns }) =>
  ["equity", "bond"].includes(name) ? `${capital(name)}, ${returns}` : capital(name);

export const STATUS_MEANINGS = {
  firm: "At least 75% of the value has traded today",
  partial: "Under 75% of the value has traded today",
  held: "A suspect tick is being held back",
  stale: "The feeds are silent",
  disrupted: "An operator has declared a disruption",
  closed: "Outside its hours",
};
