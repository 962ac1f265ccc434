// The server's API.
"use strict";

const TOKEN_ITEM = "nc_accel token";

class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** GET, or with a body POST. */
async function api(path, query = {}, body = undefined) {
  const token = sessionStorage.getItem(TOKEN_ITEM);
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const options = body ? { method: "POST", headers, body: JSON.stringify(body) } : { headers };
  let response;
  try {
    response = await fetch(`api/${path}?${new URLSearchParams(query)}`, options);
  } catch {
    throw new ApiError("the server cannot be reached; see that nc-accel explore is running", 0);
  }
  if (response.ok) return response.json();
  const answer = await response.json().catch(() => ({}));
  throw new ApiError(answer.error ?? `the server answered with status ${response.status}`, response.status);
}

function tokenForm(onGiven) {
  const wasWrong = sessionStorage.getItem(TOKEN_ITEM) !== null;
  const field = html("input", { type: "password", name: "token", required: true, pattern: "\\s*[!-~]+\\s*" });
  const submit = (event) => {
    event.preventDefault();
    sessionStorage.setItem(TOKEN_ITEM, field.value.trim());
    onGiven();
  };
  return emptyState(
    "This explorer needs a token",
    html("p", { role: "alert" }, wasWrong ? "That token is wrong." : "Ask whoever runs nc-accel explore."),
    html("form", { submit }, html("label", { class: "field" }, "Token", field), html("button", null, "Open")),
  );
}
