// Elements. Text only ever enters the page as text nodes and attribute values, so none of it is read as markup.
"use strict";

/** In `attributes`, a function is a listener, and false or undefined is left out. */
function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false));
  return element;
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function button(label, attributes) {
  return html("button", { type: "button", ...attributes }, label);
}

/** A labelled menu of [value, text]. */
function menu(label, name, options, onChange) {
  const choices = options.map(([value, text]) => html("option", { value }, text));
  const select = html("select", { name, change: () => onChange(select.value) }, choices);
  return { select, element: html("label", { class: "field" }, html("span", null, label), select) };
}

function loadingState(text) {
  return html("div", { class: "state", role: "status" }, html("div", { class: "spinner" }), html("p", null, text));
}

function emptyState(title, ...children) {
  return html("div", { class: "state" }, html("h2", null, title), children);
}

function errorState(error, retry) {
  const parts = [html("h2", null, "This page could not be shown"), html("p", null, sentence(error.message))];
  return html("div", { class: "state failed", role: "alert" }, parts, button("Try again", { click: retry }));
}

/** False where the browser refuses. */
async function copyText(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // Plain HTTP beyond loopback has no clipboard API.
    const [field, focused] = [html("textarea", { class: "offscreen" }, text), document.activeElement];
    document.body.append(field);
    field.select();
    const copied = document.execCommand("copy");
    field.remove();
    focused.focus();
    return copied;
  }
}
