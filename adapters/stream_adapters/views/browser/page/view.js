// The page: which stretch is on the screen, and every way of changing that.

import { CONFIG, MARGIN, WIDE_S, episodeText, mainFigure, overviewFigure } from "./figure.js";
import { MarksPanel } from "./marks.js";
import { $, ask, clamp, tell } from "./shared.js";
import { Clock, lengthText } from "./time.js";

const SHORTEST_S = 0.02;
const BEYOND = 0.4; // of the stretch is fetched on each side, to be there when it is dragged
const MOST_COLUMNS = 8000;
const LEAST_DRAG_PX = 4;
const DOUBLING_PX = 240, LINE_PX = 40; // two notches of the wheel halve the stretch

const [about, firstMarks] = await Promise.all([ask("about"), ask("marks")]).catch((error) => {
  tell("problem", error.message);
  throw error;
});
const clock = new Clock(about);
const view = { from: 0, to: about.duration_s, span: about.duration_s, focus: null };
const panel = new MarksPanel(firstMarks, clock, {
  marksChanged: () => (drawOverview(), refresh()),
  stretchChanged: () => placeSelection(panel.stretch),
  showMark: (t, duration_s) => showAround(t, duration_s ?? 0, duration_s ? 0 : view.span),
});
let isStale = false, isFetching = false, isDragged = false, drags = 0;

// Drawing

const plotWidth = () => Math.max(100, $("stage").clientWidth - MARGIN.l - MARGIN.r);
const pixelOf = (t) => MARGIN.l + ((t - view.from) / view.span) * plotWidth();
const timeAt = ({ clientX }) =>
  view.from + view.span * clamp((clientX - $("stage").getBoundingClientRect().left - MARGIN.l) / plotWidth(), 0, 1);

/** Fetch and draw the stretch. Changes that come meanwhile cost one more round, not one each. */
async function refresh() {
  isStale = true;
  if (isFetching) return;
  isFetching = true;
  $("plot").ariaBusy = "true";
  try {
    while (isStale && !isDragged) {
      isStale = false;
      const dragsBefore = drags, shown = { ...view, width: plotWidth(), band: $("band").value };
      const from = Math.max(view.from - BEYOND * view.span, 0), to = Math.min(view.to + BEYOND * view.span, about.duration_s);
      const column_s = (view.span / shown.width) * (view.span > WIDE_S ? 2 : 1);
      const columns = Math.min(MOST_COLUMNS, Math.round((to - from) / column_s));
      const seen = await ask(`window?${new URLSearchParams({ from, to, columns, band: shown.band })}`);
      if (!isDragged && drags === dragsBefore) await draw(seen, shown);
      isStale ||= seen.pending;
    }
  } catch (error) {
    tell("problem", error.message);
  }
  isFetching = false;
  $("plot").ariaBusy = "false";
}

async function draw(seen, shown) {
  tell("problem", seen.problem);
  const height = $("stage").clientHeight - MARGIN.t - MARGIN.b;
  const ticks = clock.ticks(shown.from, shown.to, Math.ceil(shown.width / 100));
  await Plotly.react($("plot"), mainFigure(about, seen, panel.marks, { ...shown, height }, ticks));
  $("range").textContent = (seen.pending ? "Reading the signals… " : "") + clock.stretch(shown.from, shown.to);
  panel.list(shown.from);
  placeSelection(panel.stretch);
  history.replaceState(null, "", `#${+shown.from.toFixed(3)}-${+shown.to.toFixed(3)}`);
}

function drawOverview() {
  const { clientWidth, clientHeight } = $("overview");
  Plotly.react($("whole"), overviewFigure(about, panel.marks, clientWidth, clientHeight));
}

function placeSelection(stretch) {
  $("selection").hidden = !stretch;
  if (!stretch) return;
  const [left, right] = stretch.map((t) => pixelOf(clamp(t, view.from, view.to)));
  Object.assign($("selection").style, { left: `${left}px`, width: `${right - left}px` });
}

// Moving

function show(middle, span) {
  view.span = clamp(span, SHORTEST_S, about.duration_s);
  view.from = clamp(middle - view.span / 2, 0, about.duration_s - view.span);
  view.to = view.from + view.span;
  const percent = (seconds) => `${(100 * seconds) / about.duration_s}%`;
  Object.assign($("place").style, { left: percent(view.from), width: percent(view.span) });
  refresh();
}

const middle = () => view.from + view.span / 2;
const isOnScreen = (t) => t >= view.from && t <= view.to;
const zoom = (span) => show(view.focus && isOnScreen(view.focus[0]) ? view.focus[0] : middle(), span);

function showAround(t, duration_s, least_s) {
  view.focus = duration_s ? [t, t + duration_s] : [t];
  show(t + duration_s / 2, Math.max(least_s, 1.5 * duration_s));
}

/** Wire a pair of buttons to step through a list, from the last stop or else from the screen. */
function stepper(id, stops, name, least_s) {
  let at = -1, left = null;
  const step = (by) => {
    const goesOn = at >= 0 && view.focus === left && isOnScreen(stops[at].t + stops[at].duration_s / 2);
    const next = goesOn ? at + by : by > 0 ? stops.findIndex(({ t }) => t >= view.from) : stops.findLastIndex(({ t }) => t <= view.to);
    if (!stops[next]) return void ($("status").textContent = `There is no ${by > 0 ? "later" : "earlier"} ${name.toLowerCase()}.`);
    const { t, duration_s } = stops[(at = next)];
    showAround(t, duration_s, least_s);
    left = view.focus;
    $("status").textContent = `${name} ${at + 1} of ${stops.length}, at ${clock.text(t)}: ${episodeText(stops[at])}`;
  };
  [...$(id).children].forEach((button, index) => {
    button.disabled = !stops.length;
    button.onclick = () => step(index ? 1 : -1);
  });
  return step;
}

const stepWarning = stepper("warnings", about.episodes, "Warning", 30);
const stepRejected = stepper("rejected", about.rejected, "Rejection", 12);

for (const button of $("spans").children) {
  button.hidden = isFinite(button.dataset.span) && button.dataset.span >= about.duration_s;
  button.onclick = () => zoom(+button.dataset.span);
}
$("stage").addEventListener("wheel", (event) => {
  event.preventDefault();
  const [aside, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? LINE_PX : 1));
  if (Math.abs(aside) > Math.abs(down)) return show(middle() + (aside / plotWidth()) * view.span, view.span);
  const t = timeAt(event), span = clamp(view.span * 2 ** (down / DOUBLING_PX), SHORTEST_S, about.duration_s);
  show(t + ((middle() - t) * span) / view.span, span);
}, { passive: false });
$("overview").onpointerdown = $("overview").onpointermove = (event) => {
  if (event.type === "pointerdown") $("overview").setPointerCapture(event.pointerId);
  if (!$("overview").hasPointerCapture(event.pointerId)) return;
  const { left, width } = $("overview").getBoundingClientRect();
  show(((event.clientX - left) / width) * about.duration_s, view.span < about.duration_s ? view.span : view.span / 20);
};
$("goto").onchange = () => {
  const t = clock.parse($("goto").value, middle());
  $("goto").blur();
  if (t >= 0 && t <= about.duration_s) showAround(t, 0, Math.min(view.span, 300));
  else $("status").textContent = "Type a time within the recording, as the axis writes it or in seconds.";
};
$("axis").onchange = () => ((clock.byClock = $("axis").value === "clock"), refresh());
$("band").onchange = refresh;

// Marking

const isMarking = () => $("marking").ariaPressed === "true";
$("marking").onclick = () => ($("marking").ariaPressed = String($("stage").classList.toggle("marking")));

for (const type of ["mousedown", "touchstart"]) { // or Plotly would take the drag too
  $("stage").addEventListener(type, (event) => (event.shiftKey || isMarking()) && event.stopPropagation(), true);
}
let anchor = null;
const dragged = (event) => [anchor.t, timeAt(event)].sort((a, b) => a - b);
$("stage").onpointerdown = (event) => {
  if (event.button || !(event.shiftKey || isMarking())) return;
  anchor = { t: timeAt(event), x: event.clientX };
  $("stage").setPointerCapture(event.pointerId);
};
$("stage").onpointermove = (event) => {
  const t = timeAt(event);
  $("cursor").hidden = false;
  $("cursor").style.left = `${pixelOf(t)}px`;
  $("cursor").firstChild.textContent = clock.text(t, Math.min(1, view.span / 300));
  const here = [...about.episodes.map((e) => [e.t, e.t + e.duration_s, episodeText(e)]), ...about.doubts];
  tell("here", here.filter(([from, to]) => from <= t && t < to).map(([, , text]) => text).join("\n"));
  if (anchor) placeSelection(dragged(event));
};
$("stage").onpointerup = $("stage").onpointercancel = (event) => {
  if (anchor) panel.choose(Math.abs(event.clientX - anchor.x) >= LEAST_DRAG_PX ? dragged(event) : null);
  anchor = null;
};
$("stage").onpointerleave = () => ($("cursor").hidden = $("here").hidden = true);

// Keys

const KEYS = {
  ArrowLeft: () => show(middle() - 0.8 * view.span, view.span),
  ArrowRight: () => show(middle() + 0.8 * view.span, view.span),
  Home: () => show(0, view.span),
  End: () => show(about.duration_s, view.span),
  "+": () => zoom(view.span / 2),
  "=": () => zoom(view.span / 2),
  "-": () => zoom(view.span * 2),
  0: () => zoom(Infinity),
  w: (by) => stepWarning(by),
  b: (by) => stepRejected(by),
  m: () => $("marking").click(),
};
document.onkeydown = (event) => {
  if (event.key === "Escape") return panel.choose(null);
  const act = KEYS[event.key.length > 1 ? event.key : event.key.toLowerCase()];
  if (!act || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select")) return;
  event.preventDefault();
  act(event.shiftKey ? -1 : 1);
};

// The start

function showAddressed() {
  const [from, to] = location.hash.slice(1).split("-").map(Number);
  if (to > from) show((from + to) / 2, to - from);
  else show((about.begin_s + about.duration_s) / 2, about.duration_s - about.begin_s);
}

const count = (number, thing) => `${number.toLocaleString("en")} ${thing}${number === 1 ? "" : "s"}`;
const began = about.start === null ? null : `${clock.date(0)}, ${about.timezone}`;
document.title = `${about.subject}: cardioresp`;
$("subject").textContent = about.subject;
$("facts").textContent = [about.source, began, lengthText(about.duration_s)].filter(Boolean).join("  ·  ");
$("facts").title = about.folder;
$("report").hidden = !about.has_report;
$("axis").hidden = about.start === null;
$("axis").value = clock.byClock ? "clock" : "elapsed";
$("goto").placeholder = about.duration_s > 3600 ? "Go to h:mm" : "Go to time";
$("status").textContent =
  `${count(about.beats, "beat")}, ${about.rejected_beats.toLocaleString("en")} of them rejected. ${count(about.episodes.length, "warning")}.`;

await Plotly.newPlot($("plot"), [], { xaxis: { visible: false }, yaxis: { visible: false } }, CONFIG);
$("plot").on("plotly_relayouting", () => (isDragged = true));
$("plot").on("plotly_relayout", () => {
  const [from, to] = $("plot").layout.xaxis.range;
  isDragged = false;
  drags += 1;
  show((from + to) / 2, to - from);
});
showAddressed();
window.onhashchange = showAddressed;
drawOverview();
new ResizeObserver(([{ contentRect: { width, height } }]) => {
  const drawn = $("plot").layout;
  if (!drawn.width || Math.abs(drawn.width - width) + Math.abs(drawn.height - height) < 2) return;
  refresh();
  drawOverview();
}).observe($("stage"));
