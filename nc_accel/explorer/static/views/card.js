// A view's frame: its title and bound above its chart, and under it the numbers at the cursor.
"use strict";

class Card {
  constructor(page, view) {
    Object.assign(this, { page, view, frequencies: null, latentShown: false, latentText: null, group: null });
    this.chart = new ({ categories: Categories, map: HeatMap }[view.kind] ?? Histogram)(this);
    const space = page.model.bundle.latent.find((each) => page.model.views[each.view] === view);
    this.latent = space && new LatentSpace(this, space.points);
    const flip = () => {
      this.showLatent(!this.latentShown);
      page.update(true);
    };
    this.latentButton = button("Latent", { name: "latent", class: "quiet", hidden: !space, click: flip });
    this.latentButton.setAttribute("aria-label", `Latent space of ${view.title}`);
    this.badge = html("span", { class: "badge" });
    this.message = html("p", { class: "message" });
    this.readout = html("p", { class: "readout", "aria-live": "off" });
    const keydown = (event) => event.key === "Escape" && event.target.type !== "search" && this.clear();
    // Only the view that is being used speaks.
    const focusin = () => this.readout.setAttribute("aria-live", "polite");
    const focusout = () => this.readout.setAttribute("aria-live", "off");
    this.element = html(
      "section",
      {
        class: `card view of-${view.kind}`,
        "data-view": view.name,
        "aria-label": view.title,
        keydown,
        focusin,
        focusout,
      },
      html("div", { class: "head" }, html("h2", { title: view.title }, view.title), this.latentButton, this.badge),
      html("div", { class: "body" }, this.chart.element, this.latent?.element, this.message),
      this.readout,
    );
    const [across, up] = view.scales.map(({ groups }) => groups.at(-1).slot - groups[0].slot);
    this.element.classList.toggle("wide", across > 1.3 * up);
  }

  /** Where the network has refused, there are no bars, but groups can still be chosen. */
  get answer() {
    const [answer, zeros] = [this.page.answers.get(this.view), new Float64Array(this.view.size)];
    return answer.values ? answer : { values: zeros, counts: zeros, margins: zeros, ...answer };
  }

  get truth() {
    return this.page.truths?.get(this.view);
  }

  showLatent(shown) {
    this.latentShown = shown && this.latent !== undefined;
    this.latentButton.setAttribute("aria-pressed", this.latentShown);
    this.element.classList.toggle("with-latent", this.latentShown);
    if (this.latent && !shown) [this.latent.caught, this.frequencies] = [[], null];
  }

  clear() {
    this.latent?.catch([]);
    this.page.choose(this.view, []);
  }

  reset() {
    this.latent?.catch([]);
    this.chart.reset?.();
  }

  draw() {
    const { answer, truth } = this;
    const { tolerance } = this.page;
    // A bound beyond the tallest bar says nothing. It is also where the lack of rollups tells.
    const isBounded = !answer.refusal && answer.bound < 1;
    const isGood = isBounded && answer.bound <= tolerance;
    const bound = isBounded ? `bound ${formatPercent(answer.bound)}` : answer.refusal ? "no estimate" : "no bound";
    setText(this.badge, isGood ? bound : `⚠ ${bound}`);
    this.badge.className = `badge ${isGood ? "good" : "warn"}`;
    this.badge.title = `${isGood ? "Within" : "Above"} the tolerance of ${100 * tolerance}%`;
    this.element.classList.toggle("above-tolerance", !isGood);
    let message = "";
    if (answer.refusal) message = `The network cannot answer: ${answer.refusal}.`;
    else if (!sum(answer.counts)) message = answer.bound ? "Too few rows match to estimate." : "No rows match.";
    setText(this.message, truth?.values.some((value) => value !== null) ? "" : message);
    this.chart.draw();
    if (this.latentShown) this.latent.draw();
  }

  /** Tells of the group at the chart's cursor, or with null of the whole view. */
  read(group) {
    this.group = group;
    setText(this.readout, this.latentText ?? (group === null ? this.describeView() : this.describeGroup(group)));
  }

  readLatent(text) {
    this.latentText = text;
    this.read(this.group);
  }

  describeGroup(group) {
    const { answer, truth } = this;
    const { op } = this.page.aggregate;
    const name = groupsOf(this.view, group)
      .map((each) => each.label)
      .join(", ");
    const value = `${formatNumber(answer.values[group])} ${formatMargin(answer.margins[group], op)}`;
    const none = answer.margins[group] ? "few or no rows" : "no rows";
    const estimate = answer.refusal ? "no estimate" : answer.counts[group] ? value : none;
    const exact = truth && (truth.values[group] === null ? "none" : formatNumber(truth.values[group]));
    return `${name}: ${estimate}${truth ? ` · Postgres ${exact}` : ""}`;
  }

  describeView() {
    const { answer, truth } = this;
    if (this.frequencies) return `Outlined: the share of the ${this.latent.caught.length} ranges that hold each bar`;
    if (!truth) return "";
    const worst = largest(answer.values.map((value, group) => value - truth.values[group]));
    const error = answer.refusal ? "" : `True error ${formatPercent(boundFrom(worst, largest(truth.values)))} · `;
    const unplaced = truth.unplaced_rows ? ` · ${formatNumber(truth.unplaced_rows)} rows have new values` : "";
    return `${error}browser ${formatTime(answer.ms)} · Postgres ${formatTime(truth.ms)}${unplaced}`;
  }
}
