// Seconds since the first sample, as a person reads and types them.

const DAY_S = 86400;
const STEPS_S = [
  0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30,
  60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
];

const two = (number) => String(number).padStart(2, "0");
const modulo = (value, size) => ((value % size) + size) % size;

export function lengthText(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 59.95) return `${+seconds.toFixed(1)} s`;
  const [size, large, small] = seconds < 3599.5 ? [1, "min", "s"] : [60, "h", "min"];
  const count = Math.round(seconds / size);
  return `${Math.floor(count / 60)} ${large}` + (count % 60 ? ` ${count % 60} ${small}` : "");
}

export class Clock {
  constructor({ start, timezone, duration_s }) {
    this.start = start;
    this.duration_s = duration_s;
    this.byClock = start !== null && duration_s > 3600; // as in the report
    this.zone = new Intl.DateTimeFormat("en", { timeZone: timezone, timeZoneName: "longOffset" });
  }

  /** What the clock on the wall read, in seconds since 1970. */
  wall(t) {
    const offset = /GMT([+-])(\d+):(\d+)/.exec(this.zone.format(1000 * (this.start + t)));
    return this.start + t + (offset ? `${offset[1]}60` * (60 * offset[2] + +offset[3]) : 0);
  }

  date(t) {
    return new Date(1000 * this.wall(t)).toISOString().slice(0, 10);
  }

  /** A moment, with the digits that tell it from one `step_s` later. */
  text(t, step_s = 1) {
    const decimals = Math.min(3, Math.max(0, Math.ceil(-Math.log10(step_s))));
    const scale = 10 ** decimals;
    const ticks = Math.round((this.byClock ? this.wall(t) : Math.max(t, 0)) * scale);
    const whole = Math.floor(ticks / scale);
    const [hours, minutes] = [Math.floor(whole / 3600), modulo(Math.floor(whole / 60), 60)];
    const fraction = decimals ? "." + String(modulo(ticks, scale)).padStart(decimals, "0") : "";
    const seconds = `:${two(modulo(whole, 60))}${fraction}`;
    if (this.byClock) return `${two(modulo(hours, 24))}:${two(minutes)}${step_s < 60 ? seconds : ""}`;
    return (this.duration_s > 3600 ? `${hours}:${two(minutes)}` : minutes + 60 * hours) + seconds;
  }

  stretch(from, to) {
    const step_s = Math.min(1, (to - from) / 20);
    const [first, last] = [from, to].map((t) => (this.byClock ? `${this.date(t)} ` : ""));
    return `${first}${this.text(from, step_s)} to ${last === first ? "" : last}${this.text(to, step_s)}, ${lengthText(to - from)}`;
  }

  /** Round moments for an axis, which go on beyond its ends for when it is dragged. */
  ticks(from, to, count) {
    const least = (to - from) / count;
    const step = STEPS_S.find((s) => s >= least) ?? Math.ceil(least / DAY_S) * DAY_S;
    const first = from - modulo(this.byClock ? this.wall(from) : from, step);
    const tickvals = Array.from({ length: 3 * count }, (_, i) => first + (i - count) * step)
      .filter((t) => t > -1e-6);
    const isMidnight = (t) => this.byClock && step >= 60 && this.text(t, 60) === "00:00";
    const ticktext = tickvals.map((t) => (isMidnight(t) ? this.date(t + 1) : this.text(t, step)));
    return { tickvals, ticktext };
  }

  /** The moment meant by seconds, or by a time as the axis writes it. NaN if there is none. */
  parse(text, near) {
    if (!/^\d+(:\d+){0,2}(\.\d+)?$/.test(text.trim())) return NaN;
    const parts = text.split(":").map(Number);
    if (parts.length === 2 && (this.byClock || this.duration_s > 3600)) parts.push(0);
    const seconds = parts.reduce((sum, part) => 60 * sum + part);
    if (!this.byClock || parts.length === 1) return seconds;
    const toward = (t) => t + modulo(seconds - this.wall(t) + DAY_S / 2, DAY_S) - DAY_S / 2;
    const t = toward(toward(near)); // twice, in case daylight saving changes between
    return t < 0 ? toward(t + DAY_S) : t > this.duration_s ? toward(t - DAY_S) : t;
  }
}
