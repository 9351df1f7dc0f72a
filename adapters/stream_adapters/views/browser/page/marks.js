// The side panel: naming a dragged stretch, the list of marks, and the new analysis.

import { colourOf } from "./figure.js";
import { $, ask, element, tell } from "./shared.js";
import { lengthText } from "./time.js";

const MOST_LISTED = 100;
const POLL_MS = 500;

export class MarksPanel {
  /** `page` is told when the marks or the chosen stretch have changed, and where to go. */
  constructor(marks, clock, page) {
    Object.assign(this, { clock, page, stretch: null, from: 0 });
    $("naming").onsubmit = (event) => (event.preventDefault(), this.add($("label").value));
    $("bad").onclick = () => this.add("bad");
    $("cancel").onclick = () => this.choose(null);
    $("revert").onclick = () => confirm("Go back to the marks that were analysed?") && this.send("revert", {});
    $("analyse").onclick = () => this.send("analyse", {});
    $("switch").onclick = async () => (await this.send("switch", {})) && location.reload();
    this.take(marks);
  }

  async send(name, posted) {
    try {
      this.take(await ask(name, posted));
    } catch (error) {
      tell("refusal", error.message);
      return false;
    }
    if (posted) tell("refusal", null), this.page.marksChanged();
    return true;
  }

  take(marks) {
    const { run, command, edited, file } = (this.marks = marks);
    $("labels").replaceChildren(...marks.conditions.map(([label]) => new Option(label)));
    this.list(this.from);
    $("offer").hidden = !edited;
    $("file").textContent = file.split(/[\\/]/).at(-1);
    $("file").title = file;
    $("analyse").disabled = !command || run?.state === "running";
    $("command").textContent = command ?? "This needs the recording. Give the marks file to cardioresp analyze with --marks.";
    $("run").hidden = !run;
    if (!run) return;
    const states = { running: `Analysing into ${run.out}…`, done: `The new results are in ${run.out}.`, failed: "The analysis failed." };
    $("progress").textContent = states[run.state];
    $("switch").hidden = run.state !== "done";
    $("output").textContent = run.state === "failed" ? run.output : "";
    clearTimeout(this.poll);
    if (run.state === "running") this.poll = setTimeout(() => this.send("marks"), POLL_MS);
  }

  /** Offer to name a stretch, or with null, stop offering. */
  choose(stretch) {
    this.stretch = stretch;
    $("naming").hidden = !stretch;
    tell("refusal", null);
    if (stretch) $("stretch").textContent = this.clock.stretch(...stretch);
    this.page.stretchChanged();
  }

  async add(label) {
    const [from, to] = this.stretch;
    if (await this.send("add", { from, to, label })) this.choose(null);
  }

  /** List the marks, or if they are many, those from a time on. */
  list(from) {
    this.from = from;
    const { marks } = this.marks;
    const next = marks.findIndex((mark) => mark.t + (mark.duration_s ?? 0) >= from);
    const first = Math.max(0, Math.min(next < 0 ? Infinity : next - 1, marks.length - MOST_LISTED));
    const rows = marks.slice(first, first + MOST_LISTED).map((mark) => this.row(mark));
    if (rows.length < marks.length) rows.push(element("small", `${rows.length} of ${marks.length}, from the stretch shown`));
    $("marks").replaceChildren(...rows);
    $("unmarked").hidden = marks.length > 0;
  }

  row({ t, duration_s, label, new: isNew }) {
    const length = duration_s ? lengthText(duration_s) : "until the next";
    const go = element("button", label, element("small", `${this.clock.text(t)}, ${length}${isNew ? ", new" : ""}`));
    const remove = Object.assign(element("button", "×"), { title: "Remove this mark" });
    go.onclick = () => this.page.showMark(t, duration_s);
    remove.onclick = () => this.send("remove", { t, label });
    const row = element("li", "", go, remove);
    row.style.borderColor = colourOf(label, this.marks);
    return row;
  }
}
