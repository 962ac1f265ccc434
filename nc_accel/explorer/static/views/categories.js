// Category bars, the largest first. A view ignores its own filter, so choosing a bar never moves it.
"use strict";

const MOST_ROWS = 60;
const SEARCH_FROM = 13;

class Categories {
  constructor(card) {
    Object.assign(this, { card, view: card.view, page: card.page, rows: [], order: [] });
    this.groups = this.view.scales[0].groups;
    this.matching = [...this.groups.keys()];
    this.list = html("div", { class: "rows", role: "listbox", "aria-multiselectable": "true" });
    fill(this.list, { "aria-label": this.view.title, keydown: (event) => this.press(event) }, []);
    fill(this.list, { pointerleave: () => this.point(null), focusout: () => this.point(null) }, []);
    this.more = html("p", { class: "more" });
    this.caption = html("span", { class: "caption" });
    const placeholder = `Search ${formatNumber(this.groups.length)} values`;
    this.search = html("input", { type: "search", placeholder, "aria-label": placeholder, input: () => this.narrow() });
    const top = html("div", { class: "above" }, this.groups.length >= SEARCH_FROM && this.search, this.caption);
    const scroller = html("div", { class: "scroller", tabindex: -1 }, this.list, this.more);
    this.element = html("div", { class: "categories" }, top, scroller);
    this.cursor = null;
  }

  focus() {
    this.rows[0]?.element.focus({ preventScroll: true });
  }

  reset() {
    this.search.value = "";
    this.narrow();
  }

  narrow() {
    const wanted = this.search.value.toLowerCase();
    this.matching = [...this.groups.keys()].filter((group) => this.groups[group].label.toLowerCase().includes(wanted));
    this.draw();
  }

  point(at) {
    this.cursor = at;
    this.card.read(this.order[at] ?? null);
  }

  makeRow(at) {
    const [label, bar, whisker, exact, value] = ["label", "bar", "whisker", "exact", "value"].map((part) =>
      html("span", { class: part }),
    );
    const listeners = { click: () => this.toggle(at), pointermove: () => this.point(at), focus: () => this.point(at) };
    const track = html("span", { class: "track" }, bar, whisker, exact);
    const element = html("div", { role: "option", tabindex: at ? -1 : 0, ...listeners }, label, track, value);
    this.list.append(element);
    return { element, label, bar, whisker, exact, value };
  }

  toggle(at) {
    this.page.choose(this.view, toggled(this.page.chosen(this.view), this.order[at]));
  }

  press(event) {
    const at = this.rows.findIndex((row) => row.element === event.target);
    const step = { ArrowUp: -1, ArrowDown: 1, PageUp: -8, PageDown: 8, Home: -Infinity, End: Infinity }[event.key];
    if (step) this.rows[clamp(at + step, 0, this.order.length - 1)].element.focus();
    else if (event.key === " " || event.key === "Enter") this.toggle(at);
    else return;
    event.preventDefault();
  }

  draw() {
    const { answer, truth } = this.card;
    const { values, counts, margins } = answer;
    const chosen = new Set(this.page.chosen(this.view));
    const [low, high] = extent(answer, truth).map((end) => 1.04 * end);
    const percent = (value) => tenths(clamp((100 * (value - low)) / (high - low), 0, 100));
    const stretch = ({ style }, from, to) => {
      style.left = `${percent(Math.min(from, to))}%`;
      style.right = `${100 - percent(Math.max(from, to))}%`;
    };
    const byValue = (a, b) => Math.sign(counts[b]) - Math.sign(counts[a]) || values[b] - values[a] || a - b;
    this.order = this.matching.sort(byValue).slice(0, MOST_ROWS);
    while (this.rows.length < this.order.length) this.rows.push(this.makeRow(this.rows.length));
    this.rows.forEach((row, at) => {
      const group = this.order[at];
      row.element.hidden = group === undefined;
      if (group === undefined) return;
      const [value, margin, exact] = [values[group], margins[group], truth?.values[group] ?? null];
      row.element.setAttribute("aria-selected", chosen.has(group));
      row.label.classList.toggle("null", this.groups[group].key === null);
      setText(row.label, this.groups[group].label);
      setText(row.value, counts[group] ? formatShort(value) : "–");
      stretch(row.bar, 0, value);
      row.whisker.hidden = !counts[group] || !Number.isFinite(margin);
      if (!row.whisker.hidden) stretch(row.whisker, value - margin, value + margin);
      // A whisker that runs off the scale has no cap there.
      row.whisker.style.borderWidth = `0 ${Number(value + margin <= high)}px 0 ${Number(value - margin >= low)}px`;
      row.exact.hidden = exact === null;
      if (exact !== null) row.exact.style.left = `${percent(exact)}%`;
    });
    const left = this.matching.length - this.order.length;
    setText(
      this.more,
      left ? `${formatNumber(left)} more: search for them.` : this.order.length ? "" : "No value matches.",
    );
    setText(this.caption, this.page.aggregate.name);
    this.list.classList.toggle("filtered", chosen.size > 0);
    this.point(this.cursor);
  }
}
