// From the server's answers to Plotly figures. Nothing here has a state.

import { lengthText } from "./time.js";

export const MARGIN = { l: 56, r: 14, t: 2, b: 24 };
export const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false };

// Okabe and Ito's palette, as in the report.
const INK = "#333b44", INS = "#0072b2", EXP = "#d55e00", GREY = "#7d8a99", RED = "#b3261e";
const GREEN = "#009e73", AMBER = "#e69f00", VIOLET = "#7b68c8";
const CONDITION_COLOURS = ["#009e73", "#b4559a", "#56b4e9", "#e69f00", "#7b68c8", "#8c9a2b"];
const FITS = { all: INK, ins: INS, exp: EXP };
const BANDS = { hf: "HF", lf: "LF", breath: "at the breathing rate" };
const TITLE_PX = 22, LANE_PX = 20, LETTER_PX = 7;
export const WIDE_S = 300; // beyond this, a wave is a band and not a line
const MOST_LANES = 4;
const PX_A_SAMPLE = 5; // with this much room, single samples are drawn as dots

/** Plotly reads tags in its text, so a user's text must have none. */
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const key = (colour, text) => `<span style="color:${colour}">${text}</span>`;
const heading = (name, ...notes) => [`<b>${name}</b>`, ...notes.filter(Boolean)].join("   ");

export const episodeText = ({ text, duration_s }) => (duration_s ? `${text}, for ${lengthText(duration_s)}` : text);

export function colourOf(label, marks) {
  if (/^bad($|[ _])/i.test(label)) return RED;
  const index = marks.conditions.findIndex(([name]) => name === label);
  return index < 0 ? GREY : CONDITION_COLOURS[index % CONDITION_COLOURS.length];
}

function line({ x, y }, colour, more = {}) {
  const style = { color: colour, width: 1.2, simplify: false, ...more.line };
  return { x, y, mode: "lines", hoverinfo: "skip", ...more, line: style };
}

/** Shaded stretches, as one trace. Those that would touch on the screen are joined. */
function bands(stretches, [low, high], colour, view) {
  const x = [], y = [], pixel = view.span / view.width;
  for (const [from, to] of stretches) {
    const begin = Math.max(from, view.from - view.span);
    const end = Math.min(Math.max(to, from + pixel), view.to + view.span);
    if (begin >= end) continue;
    if (x.length && begin - x.at(-1) < pixel / 2) x.fill(Math.max(end, x.at(-1)), -2);
    else x.push(begin, begin, end, end), y.push(low, high, high, low);
  }
  return { x, y, mode: "none", fill: "toself", fillcolor: colour, hoverinfo: "skip" };
}

/** Each stretch's text, where the part of it that is on the screen has room for that. */
function captions(stretches, y, colour, view) {
  const trace = { x: [], y: [], text: [], mode: "text", textfont: { color: colour }, hoverinfo: "skip" };
  for (const [from, to, text] of stretches) {
    const [begin, end] = [Math.max(from, view.from), Math.min(to, view.to)];
    if (((end - begin) / view.span) * view.width < LETTER_PX * text.length) continue;
    trace.x.push((begin + end) / 2), trace.y.push(y), trace.text.push(plain(text));
  }
  return trace;
}

/** The range of what is on the screen. In a thinned line, a few artefacts do not set it. */
function rangeOf(lines, view, above = 0.08) {
  const seen = lines.flatMap(({ x, y }) => y.filter((value, i) => {
    const [before, after] = [x[i - 1] ?? x[i], x[i + 1] ?? x[i]];
    return value !== null && Math.max(before, after) >= view.from && Math.min(before, after) <= view.to;
  }));
  if (!seen.length) return [0, 1];
  const sorted = Float64Array.from(seen).sort();
  let [low, high] = [sorted[0], sorted.at(-1)];
  if (lines[0].thinned && view.span > WIDE_S) {
    const cut = Math.floor(0.03 * sorted.length), reach = (sorted.at(-1 - cut) - sorted[cut]) / 2;
    [low, high] = [Math.max(low, sorted[cut] - reach), Math.min(high, sorted.at(-1 - cut) + reach)];
  }
  const size = high - low || Math.abs(high) || 1;
  return [low - 0.08 * size, high + above * size];
}

function wave(signal, view) {
  if (signal.thinned) {
    const colour = view.span > WIDE_S ? "#66768a" : INK;
    return line(signal, colour, { fill: "toself", fillcolor: colour, line: { width: 0.9 } });
  }
  const shown = signal.x.filter((t) => t >= view.from && t <= view.to).length;
  const mode = shown * PX_A_SAMPLE <= view.width ? "lines+markers" : "lines";
  return line(signal, INK, { mode, marker: { size: 4 }, hoverinfo: "y" });
}

const stripOf = ([low, high]) => [high - 0.035 * (high - low), high];

/** A channel's episodes: gaps and apnoeas behind its line, and any others in a strip above it. */
function episodes(about, channel, range, view) {
  const lasting = about.episodes.filter((e) => e.channel === channel && e.duration_s);
  const of = (fits) => lasting.filter((e) => fits(e.name)).map((e) => [e.t, e.t + e.duration_s, episodeText(e)]);
  const [gaps, apnoeas] = ["gap", "apnoea"].map((wanted) => of((name) => name === wanted));
  return [
    bands(apnoeas, range, VIOLET + "38", view),
    bands(gaps, range, GREY + "50", view),
    bands(of((name) => name !== "gap" && name !== "apnoea"), stripOf(range), AMBER, view),
    captions([...gaps, ...apnoeas], range[1] - 0.1 * (range[1] - range[0]), INK, view),
  ];
}

/** A key for each kind of episode that a channel has on the screen. */
function episodeKeys(about, channel, view) {
  const shown = about.episodes.filter((e) => e.channel === channel && e.duration_s && e.t < view.to && e.t + e.duration_s > view.from);
  const signs = { gap: key("#b9c0c8", "■"), apnoea: key("#c3bae6", "■") };
  return [...new Set(shown.map((e) => e.name))].map((name) => `${signs[name] ?? key(AMBER, "━")} ${plain(name.replaceAll("_", " "))}`);
}

/** The labels of rejected beats, but for those that would run into the one before. */
function spacedLabels(beats, view) {
  let free = -Infinity;
  return beats.label.flatMap((label, i) => {
    if (label === "normal") return [];
    const half_s = (LETTER_PX * label.length * view.span) / view.width / 2;
    if (!beats.all || beats.t[i] - half_s < free) return [""];
    free = beats.t[i] + half_s;
    return [label];
  });
}

function beatMarks(beats, isShown, yOf, more) {
  const shown = beats.t.map((_, i) => i).filter(isShown);
  const rr = (i) => (beats.rr_ms[i] === null ? "" : `, RR ${beats.rr_ms[i].toFixed(0)} ms`);
  return {
    x: shown.map((i) => beats.t[i]), y: shown.map(yOf),
    hovertext: shown.map((i) => beats.label[i] + rr(i)), hoverinfo: "text", mode: "markers", ...more,
  };
}

function ecgPanel(about, { signals: { ecg }, beats }, view) {
  if (!ecg && !about.beats) return null;
  const range = ecg ? rangeOf([ecg], view, 0.38) : [0, 1];
  const top = () => range[1] - (ecg ? 0.18 : 0.7) * (range[1] - range[0]);
  const isNormal = (i) => beats.label[i] === "normal";
  const marker = (color, size) => ({ symbol: "triangle-down", color, size });
  return {
    title: heading(ecg ? "ECG" : "Beats", ecg && plain(ecg.title),
      beats.all && key(GREEN, "▼ normal"), key(RED, "▼ rejected"), ...episodeKeys(about, "ecg", view)),
    share: ecg ? 3 : 0.8, range, bare: !ecg,
    traces: [
      ...episodes(about, "ecg", range, view),
      ...(ecg ? [wave(ecg, view)] : []),
      beatMarks(beats, isNormal, top, { marker: marker(GREEN, 7) }),
      beatMarks(beats, (i) => !isNormal(i), top, {
        marker: marker(RED, beats.all ? 10 : 6), mode: beats.all ? "markers+text" : "markers",
        text: spacedLabels(beats, view), textposition: "top center", textfont: { color: RED },
      }),
    ],
  };
}

function respPanel(about, { signals: { resp }, flow, breaths }, view) {
  if (!resp && !about.has_breathing) return null;
  const signal = resp ?? flow ?? { x: [], y: [] }, range = rangeOf([signal], view);
  const notes = resp
    ? [plain(resp.title), about.inverted && "inspiration goes down"]
    : [signal.x.length && (about.derived ? "derived from the ECG" : "the flow that was analysed, at 4 Hz")];
  const phases = breaths?.length ? [key(INS, "■ inspiration"), key(EXP, "■ expiration")] : [];
  return {
    title: heading("Respiration", ...notes, ...phases, ...episodeKeys(about, "resp", view)),
    share: 2.2, range, bare: !signal.x.length,
    traces: [
      bands((breaths ?? []).map(([ins, exp]) => [ins, exp]), range, INS + "30", view),
      bands((breaths ?? []).map(([, exp, end]) => [exp, end]), range, EXP + "1c", view),
      ...episodes(about, "resp", range, view),
      wave(signal, view),
    ],
  };
}

function pressurePanel(about, { signals: { pressure }, systoles }, view) {
  if (!pressure && !systoles) return null;
  const range = rangeOf([pressure ?? systoles], view);
  const dots = { mode: "markers", marker: { size: 5, color: GREEN }, hoverinfo: "y" };
  return {
    title: heading("Pressure", pressure ? plain(pressure.title) : "systolic"), share: 1.6, range,
    traces: [
      ...episodes(about, "pressure", range, view),
      wave(pressure ?? systoles, view),
      ...(pressure && systoles?.x.length * PX_A_SAMPLE < view.width ? [line(systoles, INK, dots)] : []),
    ],
  };
}

function rrPanel(about, { rr, beats }, view) {
  if (!about.beats) return null;
  const isLeftOut = (i) => view.span <= WIDE_S && !beats.counts[i] && beats.rr_ms[i] !== null;
  const leftOut = { x: beats.t, y: beats.rr_ms };
  const range = rangeOf(rr.x.length > 4 ? [rr] : [rr, leftOut], view, 0.16);
  const edge = 0.05 * (range[1] - range[0]);
  const inside = (i) => Math.min(Math.max(beats.rr_ms[i], range[0] + edge), range[1] - edge);
  const crosses = beatMarks(beats, isLeftOut, inside, {});
  const symbol = beats.rr_ms.filter((_, i) => isLeftOut(i))
    .map((ms) => (ms > range[1] - edge ? "triangle-up-open" : ms < range[0] + edge ? "triangle-down-open" : "circle-open"));
  return {
    title: heading("RR", "ms", symbol.length && key(RED, "○ left out  △▽ left out, and off the scale")),
    share: 2, range,
    traces: [wave(rr, view), { ...crosses, marker: { symbol, color: RED, size: 7 } }],
  };
}

function coherencePanel(about, { coherence }, view) {
  const range = [0, 1.02], fits = Object.entries(FITS);
  const withheld = about.doubts.filter((doubt) => doubt[3]), others = about.doubts.filter((doubt) => !doubt[3]);
  const hasChance = fits.some(([fit]) => coherence[`${fit}_threshold`].y.some((y) => y !== null));
  return {
    title: heading(`Coherence, ${BANDS[view.band]}`, `over the ${about.window_s} s before`,
      ...fits.map(([fit, colour]) => key(colour, `━ ${fit.toUpperCase()}`)), hasChance && "┄ chance",
      others.some(([from, to]) => from < view.to && to > view.from) && `${key(AMBER, "━")} in doubt`),
    share: 2, range,
    traces: [
      bands(withheld, range, GREY + "26", view),
      captions(withheld, 0.5, "#56616d", view),
      bands(others, stripOf(range), AMBER, view),
      captions(others, 0.88, "#8a5f00", view),
      ...fits.map(([fit, colour]) => line(coherence[`${fit}_threshold`], colour, { line: { width: 0.7, dash: "2px,3px" } })),
      ...fits.map(([fit, colour]) => line(coherence[fit], colour, {
        line: { width: 1.6 }, hoverinfo: "all", hovertemplate: `${fit.toUpperCase()} %{y:.2f}<extra></extra>`,
      })),
    ],
  };
}

/** Each condition goes in the first lane in which it overlaps no other. */
function conditionsPanel(marks, view) {
  const lanes = [];
  const overlap = (some, others) => some.some(([a, b]) => others.some(([c, d]) => a < d - 0.01 && c < b - 0.01));
  for (const [label, all] of [...marks.conditions, ...(marks.bad.length ? [["bad", marks.bad]] : [])]) {
    const colour = colourOf(label, marks);
    const near = all.filter(([from, to]) => to > view.from - view.span && from < view.to + view.span);
    let lane = lanes.findIndex((taken, i) => i === MOST_LANES - 1 || !overlap(near, taken));
    if (lane < 0) lane = lanes.push([]) - 1;
    for (const [from, to] of near) lanes[lane].push([from, to, label, colour]);
  }
  const traces = lanes.flatMap((stretches, lane) => [
    ...[...CONDITION_COLOURS, RED].map((colour) => {
      const own = stretches.filter((stretch) => stretch[3] === colour).sort((a, b) => a[0] - b[0]);
      return bands(own, [-lane - 0.95, -lane - 0.05], colour + "66", view);
    }),
    captions(stretches, -lane - 0.5, "#1c232b", view),
  ]);
  return lanes.length ? { px: LANE_PX * lanes.length, range: [-lanes.length, 0], bare: true, traces } : null;
}

/** The panels one above the other, on one time axis. `view.focus` is a stretch to point out. */
export function mainFigure(about, seen, marks, view, ticks) {
  const signalPanels = [ecgPanel, respPanel, pressurePanel, rrPanel].map((make) => make(about, seen, view));
  for (const panel of signalPanels) panel?.traces.unshift(bands(marks.bad, panel.range, RED + "22", view));
  const panels = [conditionsPanel(marks, view), ...signalPanels, coherencePanel(about, seen, view)].filter(Boolean);
  const sum = (of) => panels.reduce((total, panel) => total + of(panel), 0);
  const free = view.height - sum((panel) => panel.px ?? TITLE_PX), shares = sum((panel) => panel.share ?? 0);
  const grid = { gridcolor: "#e6eaee", zeroline: false, ticks: "outside", ticklen: 4, tickcolor: "#fff0", tickfont: { size: 11, color: "#56616d" } };
  const layout = {
    width: view.width + MARGIN.l + MARGIN.r, height: view.height + MARGIN.t + MARGIN.b, margin: MARGIN,
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#56616d" },
    showlegend: false, dragmode: "pan", hovermode: "closest", annotations: [],
    xaxis: { ...grid, ...ticks, range: [view.from, view.to], anchor: "free", position: 0, tickangle: 0 },
    shapes: (view.focus ?? []).map((t) => ({
      type: "line", x0: t, x1: t, yref: "paper", y0: 0, y1: 1, layer: "below", line: { color: AMBER, width: 2 },
    })),
  };
  let top = view.height;
  const data = panels.flatMap((panel, index) => {
    const name = index ? index + 1 : "";
    if (panel.title) {
      top -= TITLE_PX;
      layout.annotations.push({
        text: panel.title, xref: "paper", yref: "paper", x: 0, y: top / view.height,
        xanchor: "left", yanchor: "bottom", showarrow: false,
      });
    }
    const bottom = Math.max(0, top - (panel.px ?? (free * panel.share) / shares));
    layout[`yaxis${name}`] = {
      ...grid, domain: [bottom / view.height, top / view.height], range: panel.range,
      fixedrange: true, visible: !panel.bare, nticks: 4, hoverformat: ".5~g", exponentformat: "e",
    };
    top = bottom;
    // The first trace stays even if it is empty, since an axis with none is not drawn.
    return panel.traces.filter(({ x }, i) => x.length || !i).map((trace) => ({ ...trace, yaxis: `y${name}` }));
  });
  return { data, layout, config: CONFIG };
}

/** The whole recording in a strip: RR, with conditions above it and gaps behind it. */
export function overviewFigure(about, marks, width, height) {
  const view = { from: 0, to: about.duration_s, span: about.duration_s, width };
  const range = rangeOf([about.overview], view, 0.35), lane = [range[1] - 0.14 * (range[1] - range[0]), range[1]];
  const gaps = about.episodes.filter((e) => e.name === "gap").map((e) => [e.t, e.t + e.duration_s]);
  return {
    data: [
      bands(gaps, range, "#7d8a9970", view), bands(marks.bad, range, RED + "55", view),
      ...marks.conditions.slice(0, 50).map(([label, stretches]) => bands(stretches, lane, colourOf(label, marks), view)),
      line(about.overview, "#56616d", { line: { width: 1 } }),
    ],
    layout: {
      width, height, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, paper_bgcolor: "#fff0", plot_bgcolor: "#fff0",
      xaxis: { visible: false, range: [0, view.to] }, yaxis: { visible: false, range },
    },
    config: { staticPlot: true },
  };
}
