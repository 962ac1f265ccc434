// Shows the page that the URL names. All state follows the `#`, so it never reaches a server's log.
"use strict";

const PAGES = { explore: "Explore", recommendations: "Recommendations", status: "Status" };

class App {
  constructor() {
    this.main = document.querySelector("main");
    this.explorer = null;
    this.visits = 0;
    addEventListener("hashchange", () => this.show());
    // Never on a timer: brushing needs no server.
    document.addEventListener("visibilitychange", () => document.hidden || this.checkFreshness());
  }

  async show() {
    const visit = ++this.visits;
    const display = (element) => {
      if (visit === this.visits && this.main.firstChild !== element) this.main.replaceChildren(element);
    };
    try {
      display(await this.page(new URLSearchParams(location.hash.slice(1)), display));
    } catch (error) {
      display(error.status === 401 ? tokenForm(() => this.show()) : errorState(error, () => this.show()));
      if (!(error instanceof ApiError)) console.error(error);
    }
  }

  async page(parameters, display) {
    if (EXPORTED) {
      this.explorer ??= new ExplorePage(new Model(EXPORTED.bundle));
      document.querySelector("#template").replaceChildren(html("strong", null, EXPORTED.bundle.template));
      return this.explorer.open(parameters, EXPORTED);
    }
    const page = Object.hasOwn(PAGES, parameters.get("page")) ? parameters.get("page") : "explore";
    this.drawHeader(page, parameters.get("template"), this.templates ?? []);
    if (page !== "explore" || !this.explorer) display(loadingState("Loading…"));
    if (page === "status") return statusPage(await api("status"));
    this.templates = await api("templates");
    const name = parameters.get("template") ?? this.templates[0]?.name;
    this.drawHeader(page, name, this.templates);
    if (name === undefined) return noTemplates();
    if (page === "recommendations") {
      display(loadingState("Sampling the table and ranking its charts…"));
      return recommendationsPage(name, await api("recommendations", { template: name }));
    }
    const found = this.templates.find((template) => template.name === name);
    const bundle = this.explorer?.model.bundle;
    if (bundle?.template !== name || bundle.version !== found?.version) {
      display(loadingState("Loading the model…"));
      this.explorer = new ExplorePage(new Model(await api("model", { template: name })));
    }
    return this.explorer.open(parameters, found);
  }

  drawHeader(page, name, templates) {
    const address = (to, template) => `#${new URLSearchParams({ page: to, ...(template && { template }) })}`;
    const [nav, chooser] = [document.querySelector("nav"), document.querySelector("#template")];
    // The elements stay, so that the keyboard's focus does.
    if (!nav.firstChild) nav.append(...Object.values(PAGES).map((title) => html("a", null, title)));
    Object.keys(PAGES).forEach((to, at) =>
      fill(nav.children[at], { href: address(to, name), "aria-current": to === page ? "page" : "false" }, []),
    );
    const names = templates.map((template) => template.name);
    if (JSON.stringify(names) !== this.listed) {
      const open = (chosen) => (location.hash = address(this.current, chosen));
      this.listed = JSON.stringify(names);
      this.menu = menu(
        "Template",
        "template",
        names.map((each) => [each, each]),
        open,
      );
      chooser.replaceChildren(this.menu.element);
    }
    this.current = page;
    this.menu.select.value = name;
    chooser.hidden = page === "status" || !names.length;
    document.title = `${page === "status" || !name ? PAGES[page] : name} · nc_accel explorer`;
  }

  async checkFreshness() {
    if (EXPORTED || !this.explorer) return;
    const templates = await api("templates").catch(() => []);
    const found = templates.find((template) => template.name === this.explorer.model.bundle.template);
    if (found) this.explorer.markFreshness(found);
  }
}

function noTemplates() {
  const commands = "nc-accel register --table TABLE\nnc-accel train TABLE";
  return emptyState(
    "No template is trained yet",
    html("p", null, "Train one, then reload:"),
    html("pre", null, commands),
  );
}

const app = new App();
app.show();
