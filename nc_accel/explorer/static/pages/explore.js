// The linked views, and the controls above them.
"use strict";

const TOLERANCES = [0.01, 0.02, 0.05, 0.1, 0.25];
const DEFAULT_TOLERANCE = 0.02;

class ExplorePage {
  constructor(model) {
    this.model = model;
    this.selection = new Map();
    /** By view, and `null` for the total: the network's answers, and Postgres's while they match the selection. */
    this.answers = new Map();
    this.truths = null;
    this.notices = new Map();
    this.cards = model.views.map((view) => new Card(this, view));
    this.element = html("div", { class: "explore" }, this.makeControls(), this.makeSummary(), this.makeViews());
  }

  makeControls() {
    const { aggregates } = this.model.bundle;
    const change = (settings) => Object.assign(this, settings).update(true);
    this.aggregateMenu = menu(
      "Show",
      "aggregate",
      aggregates.map(({ name }) => [name, name]),
      (name) => change({ aggregate: aggregates.find((each) => each.name === name) }),
    );
    this.toleranceMenu = menu(
      "Tolerance",
      "tolerance",
      TOLERANCES.map((t) => [t, `${100 * t}%`]),
      (tolerance) => change({ tolerance: Number(tolerance) }),
    );
    const flip = () => change({ exact: this.exactSwitch.checked });
    this.exactSwitch = html("input", { type: "checkbox", role: "switch", name: "exact", change: flip });
    this.sql = html("pre", { class: "sql", hidden: true, tabindex: 0, "aria-label": "The selection's SQL" });
    const showSql = (shown) => {
      this.sql.hidden = !shown;
      reveal.setAttribute("aria-expanded", shown);
    };
    const reveal = button("SQL", { name: "sql", "aria-expanded": "false", click: () => showSql(this.sql.hidden) });
    const copy = button("Copy SQL", { name: "copy", "aria-live": "polite" });
    copy.addEventListener("click", async () => {
      if (await copyText(this.sql.textContent)) setText(copy, "Copied");
      else showSql(true);
      setTimeout(() => setText(copy, "Copy SQL"), 1500);
    });
    const reset = button("Reset", { name: "reset", click: () => this.reset() });
    return html(
      "div",
      { class: "controls" },
      this.aggregateMenu.element,
      this.toleranceMenu.element,
      !EXPORTED && html("label", { class: "field switch" }, this.exactSwitch, "Exact"),
      html("div", { class: "actions" }, reveal, copy, reset),
    );
  }

  makeSummary() {
    this.total = html("strong", { class: "total" });
    this.totalMargin = html("span");
    this.totalTruth = html("span", { class: "truth" });
    this.timing = html("span", { class: "timing" });
    this.chips = html("ul", { class: "chips", "aria-label": "Filters" });
    this.noticeList = html("div", { role: "status" });
    const headline = html("div", { class: "headline" }, this.total, this.totalMargin, this.totalTruth, this.timing);
    return [this.noticeList, html("section", { class: "summary" }, headline, this.chips, this.sql)];
  }

  makeViews() {
    const { bundle } = this.model;
    const key = (kind, text) => html("span", { class: `key ${kind}` }, text);
    const facts =
      `${formatNumber(bundle.rows)} rows in ${formatBytes(bundle.network_bytes)} (${bundle.kind} network), ` +
      `version ${bundle.version}, trained ${formatAge(bundle.trained_at)}.` +
      (bundle.append_only ? " Rows appended since are not in it." : "");
    const meaning =
      "A view's bound is its worst bar's error as a share of its tallest bar" +
      (bundle.kind === "lvi" ? "." : ", in 95% of answers.");
    const keys = [key("estimate", "estimate"), key("margin", "margin"), !EXPORTED && key("exact", "Postgres")];
    return [
      html(
        "div",
        { class: "cards" },
        this.cards.map((card) => card.element),
      ),
      html("footer", null, html("p", { class: "keys" }, keys), html("p", null, `${facts} ${meaning}`)),
    ];
  }

  /** Takes the state from the URL, and gives the page's element. */
  open(parameters, freshness) {
    const { views, bundle } = this.model;
    const unknown = [];
    this.selection = new Map();
    for (const [name, value] of parameters) {
      if (!name.startsWith("in.")) continue;
      const view = views.find((each) => each.name === name.slice(3));
      const groups = view ? decodeChoice(view, value) : [];
      if (groups.length) this.selection.set(view, union(this.selection.get(view) ?? [], groups));
      else unknown.push(`${name.slice(3)} = ${value}`);
    }
    this.aggregate = bundle.aggregates.find(({ name }) => name === parameters.get("show")) ?? bundle.aggregates[0];
    if (parameters.has("show") && this.aggregate.name !== parameters.get("show")) unknown.push(parameters.get("show"));
    this.tolerance = TOLERANCES.find((each) => each === Number(parameters.get("tolerance"))) ?? DEFAULT_TOLERANCE;
    this.exact = !EXPORTED && parameters.has("exact");
    for (const card of this.cards) card.showLatent(parameters.getAll("latent").includes(card.view.name));
    this.aggregateMenu.select.value = this.aggregate.name;
    this.toleranceMenu.select.value = this.tolerance;
    this.exactSwitch.checked = this.exact;
    this.notify("link", unknown.length > 0 && `The link names what this model does not have: ${unknown.join("; ")}.`);
    if (freshness) this.markFreshness(freshness);
    this.recompute();
    this.askPostgres();
    return this.element;
  }

  address() {
    const { views, bundle } = this.model;
    const parameters = new URLSearchParams(EXPORTED ? {} : { template: bundle.template });
    if (this.aggregate !== bundle.aggregates[0]) parameters.set("show", this.aggregate.name);
    if (this.tolerance !== DEFAULT_TOLERANCE) parameters.set("tolerance", this.tolerance);
    if (this.exact) parameters.set("exact", 1);
    for (const card of this.cards) if (card.latentShown) parameters.append("latent", card.view.name);
    for (const view of views) {
      for (const value of encodeChoice(view, this.chosen(view))) parameters.append(`in.${view.name}`, value);
    }
    return `#${parameters}`;
  }

  chosen(view) {
    return this.selection.get(view) ?? [];
  }

  /** `settled` is false while the pointer is still down. */
  choose(view, chosen, settled = true) {
    const before = this.chosen(view);
    const isSame = chosen.length === before.length && chosen.every((group, at) => group === before[at]);
    if (!isSame && chosen.length) this.selection.set(view, chosen);
    else if (!isSame) this.selection.delete(view);
    if (settled || !isSame) this.update(settled);
  }

  reset() {
    this.selection.clear();
    for (const card of this.cards) card.reset();
    this.update(true);
  }

  update(settled) {
    this.isBrushing = !settled;
    if (!settled) {
      this.frame ??= requestAnimationFrame(() => this.recompute());
      return;
    }
    this.recompute();
    if (this.address() !== (location.hash || "#")) history.pushState(null, "", this.address());
    this.notify("link", false);
    this.askPostgres();
  }

  recompute() {
    cancelAnimationFrame(this.frame);
    this.frame = null;
    this.answers = this.model.answerAll(this.selection, this.aggregate);
    this.sql.textContent = selectionSql(this.model, this.selection, this.aggregate);
    if (!this.exact || this.truthsOf !== this.sql.textContent) this.truths = null;
    this.draw();
  }

  draw() {
    const [total, truth] = [this.answers.get(null), this.truths?.get(null)];
    const { op, name } = this.aggregate;
    const isEmpty = !total.refusal && total.counts[0] === 0;
    setText(this.total, total.refusal || (isEmpty && op !== "rows") ? "–" : formatNumber(total.values[0]));
    const margin = total.refusal ? "no estimate" : formatMargin(total.margins[0], op);
    setText(this.totalMargin, `${margin} · ${name}`);
    const waiting = this.exact && this.asking ? "Asking Postgres…" : "";
    setText(
      this.totalTruth,
      truth ? `Postgres: ${truth.value === null ? "NULL" : formatNumber(truth.value)}` : waiting,
    );
    const time = (answers) => formatTime(sum([...answers.values()].map((answer) => answer.ms)));
    setText(this.timing, `Browser ${time(this.answers)}${truth ? ` · Postgres ${time(this.truths)}` : ""}`);
    this.drawChips();
    for (const card of this.cards) card.draw();
  }

  drawChips() {
    const chips = this.cards
      .filter((card) => this.selection.has(card.view))
      .map(({ view, chart }) => {
        const click = () => {
          this.choose(view, []);
          chart.focus();
        };
        const remove = button("×", { "aria-label": `Clear ${view.title}`, click });
        const text = html("span", null, html("b", null, view.title), " ", describeChoice(view, this.chosen(view)));
        return html("li", null, text, remove);
      });
    const hint = html("li", { class: "hint" }, "Drag or click in any view to filter the others. Shift adds.");
    this.chips.replaceChildren(...(chips.length ? chips : [hint]));
  }

  /** One question at a time. If the selection has moved on meanwhile, the answer is dropped and it asks again. */
  async askPostgres() {
    if (!this.exact) this.notify("exact", false);
    if (!this.exact || this.truths || this.asking) return;
    const { views, bundle } = this.model;
    const asked = this.sql.textContent;
    const question = { aggregate: this.aggregate.name, selection: selectionForApi(this.selection) };
    this.asking = true;
    this.draw();
    try {
      const answer = await api("exact", {}, { template: bundle.template, version: bundle.version, ...question });
      if (this.exact && asked === this.sql.textContent) {
        this.truths = new Map([[null, answer.total], ...views.map((view, at) => [view, answer.views[at]])]);
        this.truthsOf = asked;
      }
      this.markFreshness(answer);
      this.notify("exact", false);
    } catch (error) {
      this.notify("exact", `No exact answer: ${error.message}.`);
    }
    this.asking = false;
    this.draw();
    if (asked !== this.sql.textContent && !this.isBrushing) this.askPostgres();
  }

  markFreshness({ freshness, reason, version = this.model.bundle.version }) {
    const heading = (freshness === "stale" ? "Stale" : "Perhaps stale") + (EXPORTED ? " when it was exported" : "");
    const warning = "The bounds are for the table as it was in training.";
    this.notify("freshness", freshness !== "fresh" && `${heading}. ${sentence(reason)} ${warning}`);
    const isReplaced = version !== this.model.bundle.version;
    this.notify("version", isReplaced && `Version ${version} is now serving. Reload the page to explore it.`);
  }

  /** Shows a notice, or with false takes it away. */
  notify(topic, text) {
    if ((this.notices.get(topic) ?? false) === text) return;
    this.notices.set(topic, text);
    const shown = [...this.notices].filter(([, each]) => each);
    this.noticeList.replaceChildren(...shown.map(([name, each]) => html("p", { class: `notice ${name}` }, each)));
  }
}
