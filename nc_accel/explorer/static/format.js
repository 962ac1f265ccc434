// Numbers and times as people read them.
"use strict";

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const PRECISE = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

function formatNumber(value) {
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return value.toExponential(2);
  return (size >= 1e10 ? COMPACT : size >= 1000 ? WHOLE : PRECISE).format(value + 0);
}

/** For axes and narrow columns. */
function formatShort(value) {
  const size = Math.abs(value);
  return size >= 1e15 || (size > 0 && size < 1e-3) ? value.toExponential(1) : COMPACT.format(value + 0);
}

/** Rounded up, to two digits. */
function formatMargin(margin, op) {
  if (!Number.isFinite(margin)) return "margin unknown";
  const unit = margin > 0 ? Math.max(10 ** (Math.floor(Math.log10(margin)) - 1), op === "rows" ? 1 : 0) : 1;
  return `± ${formatNumber(Math.ceil(margin / unit) * unit)}`;
}

function formatPercent(share) {
  if (!Number.isFinite(share)) return "∞";
  const percent = 100 * share;
  return `${percent >= 10 || percent === 0 ? WHOLE.format(percent) : percent.toFixed(percent >= 1 ? 1 : 2)}%`;
}

function formatTime(milliseconds) {
  if (milliseconds >= 1000) return `${(milliseconds / 1000).toFixed(1)} s`;
  return milliseconds < 0.1 ? "< 0.1 ms" : `${milliseconds.toFixed(milliseconds < 10 ? 1 : 0)} ms`;
}

function formatBytes(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  return bytes < 2 ** 20 ? `${Math.round(bytes / 1024)} KB` : `${(bytes / 2 ** 20).toFixed(1)} MB`;
}

function formatAge(moment) {
  const seconds = (Date.now() - Date.parse(moment)) / 1000;
  const [unit, length] = Object.entries({ day: 86400, hour: 3600, minute: 60 }).find(([, n]) => seconds >= n) ?? [];
  return unit ? new Intl.RelativeTimeFormat("en").format(-Math.floor(seconds / length), unit) : "just now";
}

/** The server's messages are clauses. One may begin with a name, whose case must stay. */
function sentence(clause) {
  return clause.replace(/^[a-z]+(?= )/, (word) => word[0].toUpperCase() + word.slice(1)).replace(/[^.]$/, "$&.");
}
