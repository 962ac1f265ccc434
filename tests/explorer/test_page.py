"""The page, used with a mouse and a keyboard."""

import json
from urllib.parse import parse_qs, urlencode, urlsplit

import psycopg
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

from nc_accel.cli import main
from nc_accel.explorer.server import ExplorerConfig, running
from tests.explorer.support import MARKUP, call
from tests.network.support import steady_clock
from tests.support import eventually, train
from training.explorer.browser import next_frame, open_page, wait_for

MAP, HOURS = "lon,lat", "at.hour"

_DRAWN = """return Object.fromEntries([...document.querySelectorAll('.view')].map((card) => [
  card.dataset.view,
  [...card.querySelectorAll('.bars, .dimmed, text, .map path[class^=shade], .value')].map((x) => x.outerHTML).join(),
]))"""


class Page:
    def __init__(self, browser, address, ready=".view", **parameters):
        self.browser = browser
        open_page(browser, f"{address}#{urlencode(parameters, doseq=True)}", ready)

    def find(self, selector, view=None):
        return self.browser.find_element("css selector", f'[data-view="{view}"] {selector}' if view else selector)

    def text(self, selector, view=None):
        return self.find(selector, view).get_attribute("textContent")

    def option(self, label):
        rows = self.browser.find_elements("css selector", '[data-view="shop"] [role=option]')
        return next(row for row in rows if row.find_element("class name", "label").text == label)

    def drag(self, view, *points, release=True, shift=False, area=".plot > svg"):
        """Points are shares of the plot, from its top left. One alone is a click."""
        plot, actions = self.find(area, view), ActionChains(self.browser, duration=0)
        size = plot.size
        if shift:
            actions.key_down(Keys.SHIFT)
        for at, (x, y) in enumerate(points):
            actions.move_to_element_with_offset(plot, (x - 0.5) * size["width"], (y - 0.5) * size["height"])
            if at == 0:
                actions.click_and_hold()
        if release:
            actions.release().key_up(Keys.SHIFT)
        actions.perform()
        next_frame(self.browser)

    def keys(self, *keys, shift=False):
        actions = ActionChains(self.browser, duration=0)
        (actions.key_down(Keys.SHIFT) if shift else actions).send_keys(*keys).key_up(Keys.SHIFT).perform()

    @property
    def drawn(self):
        return self.browser.execute_script(_DRAWN)

    @property
    def parameters(self):
        return parse_qs(urlsplit(self.browser.current_url).fragment, keep_blank_values=True)

    @property
    def total(self):
        return float(self.text(".total").replace(",", ""))

    def requests(self):
        """Since this was last called."""
        events = [json.loads(entry["message"])["message"] for entry in self.browser.get_log("performance")]
        urls = [each["params"]["request"]["url"] for each in events if each["method"] == "Network.requestWillBeSent"]
        return [url for url in urls if not url.startswith("data:")]


@pytest.fixture
def page(site, browser):
    return Page(browser, site.address, template="trips")


@pytest.mark.parametrize("template", ["trips", "cubes", "index"])
def test_brushing_changes_the_other_views_without_a_request(site, browser, template):
    page = Page(browser, site.address, template=template)
    assert any("api/model" in url for url in page.requests())
    before = page.drawn
    page.drag(MAP, (0.3, 0.3), (0.5, 0.5), (0.6, 0.7), release=False)
    during = page.drawn
    ActionChains(browser).release().perform()
    assert [name for name in before if during[name] == before[name]] == [MAP]
    assert page.drawn == during
    assert 0 < page.total < 20_000
    assert page.requests() == []


def test_clicks_ranges_and_additions_live_in_the_url_and_the_sql(site, page):
    page.drag(HOURS, (0.3, 0.5), (0.45, 0.5))
    [first] = page.parameters[f"in.{HOURS}"]
    page.drag(HOURS, (0.375, 0.5), (0.55, 0.5))
    [(low, high), (moved_low, moved_high)] = [map(int, x.split("..")) for x in (first, *page.parameters[f"in.{HOURS}"])]
    assert moved_low - low == moved_high - high > 0
    page.drag(HOURS, (0.2, 0.5), shift=True)
    assert len(page.parameters[f"in.{HOURS}"]) == 2
    page.option("north").click()
    page.option("it's \\N").click()
    Select(page.find("[name=aggregate]")).select_by_visible_text("sum(price)")
    [(truth,)] = site.db.execute(page.text(".sql").encode())
    assert page.total == pytest.approx(float(truth), rel=0.2)

    drawn, sql = page.drawn, page.text(".sql")
    open_page(page.browser, page.browser.current_url)
    assert (page.drawn, page.text(".sql")) == (drawn, sql)
    page.browser.execute_cdp_cmd(
        "Browser.grantPermissions", {"permissions": ["clipboardReadWrite", "clipboardSanitizedWrite"]}
    )
    page.find("[name=copy]").click()
    wait_for(page.browser, "document.querySelector('[name=copy]').textContent === 'Copied'")
    assert page.browser.execute_async_script("navigator.clipboard.readText().then(arguments[0])") == sql

    page.find("[name=reset]").click()
    assert "WHERE" not in page.text(".sql")
    page.browser.back()
    eventually(lambda: page.text(".sql") == sql)


def test_the_map_has_a_lasso_and_zooms_and_pans(site, page):
    page.find("[name=lasso]", MAP).click()
    page.drag(MAP, (0.25, 0.8), (0.9, 0.8), (0.55, 0.15))
    assert len(page.parameters[f"in.{MAP}"]) > 2
    [(truth,)] = site.db.execute(page.text(".sql").encode())
    assert page.total == pytest.approx(truth, rel=0.1)

    whole, total = page.drawn[MAP], page.total
    page.find("[name=zoom-in]", MAP).click()
    zoomed = page.drawn[MAP]
    page.find("[name=pan]", MAP).click()
    page.drag(MAP, (0.5, 0.5), (0.6, 0.6))
    assert len({whole, zoomed, page.drawn[MAP]}) == 3
    page.find("[name=fit]", MAP).click()
    assert (page.drawn[MAP], page.total) == (whole, total)


def test_every_kind_of_view_takes_the_keyboard(page):
    page.find("[name=reset]").send_keys(Keys.TAB * 7)  # Past the map's tools.
    page.keys(Keys.LEFT)
    page.keys(Keys.RIGHT, Keys.UP, shift=True)
    assert "4 cells" in page.text(".chips")
    page.keys(Keys.ESCAPE)
    page.find(".plot > svg", "price").send_keys(Keys.RIGHT, Keys.RIGHT)
    assert page.text(".readout", "price").startswith("10 to 20: ")
    assert "±" in page.text(".readout", "price")
    page.keys(Keys.RIGHT, shift=True)
    page.option("north").send_keys(Keys.SPACE)
    assert page.parameters == {"template": ["trips"], "in.shop": ["north"], "in.price": ["10..20"]}
    assert page.text(".sql").endswith("""WHERE "shop" = 'north'\n  AND "price" >= 10 AND "price" < 30;""")


def test_a_view_is_marked_when_its_bound_is_above_the_tolerance(site, browser):
    page, marks = Page(browser, site.address, template="trips", **{"in.price": "0..20"}), set()
    for tolerance in ("0.01", "0.25"):
        Select(page.find("[name=tolerance]")).select_by_value(tolerance)
        script = "return app.explorer.cards.map((c) => [c.answer.bound, c.badge.textContent, c.element.className])"
        for bound, badge, classes in browser.execute_script(script):
            assert ("⚠" in badge) == ("above-tolerance" in classes) == (bound is None or bound > float(tolerance))
            marks.add("⚠" in badge)
    assert marks == {True, False}
    assert page.find(".whiskers", "price").get_attribute("d")


def test_the_exact_switch_overlays_postgres_once_the_brush_is_released(site, page):
    page.find("[name=exact]").click()
    eventually(lambda: page.text(".truth") == "Postgres: 20,000")
    page.requests()
    page.drag("price", (0.2, 0.5), (0.3, 0.5), (0.4, 0.5), release=False)
    assert (page.requests(), page.find(".exact", HOURS).get_attribute("d")) == ([], "")
    ActionChains(page.browser).release().perform()
    [(truth,)] = site.db.execute(page.text(".sql").encode())
    eventually(lambda: page.text(".truth") == f"Postgres: {truth:,}")
    assert page.find(".exact", HOURS).get_attribute("d")
    script = "const card = app.explorer.cards[3]; return [card.view.name, [...card.answer.values], card.truth.values]"
    name, shown, exact = page.browser.execute_script(script)
    error = max(abs(ours - (theirs or 0)) for ours, theirs in zip(shown, exact, strict=True)) / max(filter(None, exact))
    stated, browser_time, postgres_time = page.text(".readout", name).split(" · ")
    assert float(stated.removeprefix("True error ").removesuffix("%")) == pytest.approx(100 * error, rel=0.06)
    assert (browser_time.split()[0], postgres_time.split()[0]) == ("browser", "Postgres")


@pytest.mark.parametrize("template", ["trips", "cubes"])
def test_the_latent_space_and_its_histogram_are_linked_both_ways(site, browser, template):
    page = Page(browser, site.address, template=template, latent=HOURS)
    assert page.find(".latent .current", HOURS).get_attribute("d") == ""
    page.drag(HOURS, (0.3, 0.5), (0.45, 0.5))
    assert page.find(".latent .current", HOURS).get_attribute("d").count("M") == 1
    assert page.find(".latent .peers", HOURS).get_attribute("d").count("M") > 5
    page.find("[name=reset]").click()
    page.drag(HOURS, (0.01, 0.02), (0.6, 0.98), area=".latent > svg")
    assert page.find(".frequency", HOURS).get_attribute("d")
    page.drag(HOURS, (0.5, 0.5), area=".latent > svg")
    assert f"in.{HOURS}" in page.parameters


def test_markup_in_a_value_or_a_link_stays_text(site, browser):
    page = Page(browser, site.address, template="trips", exact=1, **{"in.price": MARKUP})
    assert MARKUP in page.text(".notice.link")
    page.option(MARKUP).click()
    assert MARKUP in page.text(".chips")
    assert page.text(".readout", "shop").startswith(MARKUP)
    [(truth,)] = site.db.execute("SELECT count(*) FROM trips WHERE shop = %s", [MARKUP])
    eventually(lambda: page.text(".truth") == f"Postgres: {truth:,}")
    assert browser.execute_script("return [document.querySelector('img'), window.ran]") == [None, None]
    page = Page(browser, site.address, ".failed", template=MARKUP)
    assert f"no trained template named {MARKUP}" in page.text(".failed")


def test_the_export_works_from_disk(site, browser, tmp_path, capsys):
    served = Page(browser, site.address, template="trips", **{"in.shop": MARKUP}).drawn
    with pytest.raises(SystemExit, match="0"):
        main(["export", "trips", str(tmp_path / "out"), "--dsn", site.dsn])
    assert "a model reveals its data" in capsys.readouterr().err
    Page(browser, "about:blank", "body").requests()
    page = Page(browser, (tmp_path / "out/index.html").as_uri(), **{"in.shop": MARKUP})
    assert page.drawn == served
    # This shop's prices end at 28. A range that held them all would change the views only by the network's error.
    page.drag("price", (0.28, 0.5), (0.4, 0.5))
    assert page.parameters["in.price"] == ["10..20"]
    assert page.drawn[HOURS] != served[HOURS]
    [(truth,)] = site.db.execute("SELECT count(*) FROM trips WHERE shop = %s AND price >= 10", [MARKUP])
    assert page.total == pytest.approx(truth, rel=0.2)
    assert {urlsplit(url).scheme for url in page.requests()} == {"file"}
    assert browser.execute_script("return [document.querySelector('img, [name=exact]'), window.ran]") == [None, None]


def test_empty_views_and_refusals_say_so(site, browser):
    page = Page(browser, site.address, template="trips", **{"in.shop": "north", "in.price": "60"})
    assert (page.total, page.text(".message", HOURS)) == (0, "No rows match.")
    page = Page(browser, site.address, template="index", **{"in.shop": "north"})
    assert "no view has shop, price together" in page.text(".message", "price")


def test_recommendations_and_status(site, browser):
    page = Page(browser, site.address, ".gallery", page="recommendations", template="trips")
    wait_for(browser, "[...document.images].every((image) => image.naturalWidth > 100) && document.images.length > 3")
    page.find("nav a:last-child").click()
    wait_for(browser, "document.querySelectorAll('.status').length === 4")
    assert all(words in page.text(".statuses") for words in ("fresh", "20,000", "RAE of count(*)", "KB"))
    assert browser.execute_script("return window.ran") is None


def test_nothing_overflows_a_phone(site, browser):
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        for name in ("explore", "status"):
            Page(browser, site.address, ".card", page=name, template="trips", latent=HOURS, **{"in.shop": MARKUP})
            assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_from_the_token_through_an_empty_catalog_to_a_stale_model_and_a_lost_server(dsn, browser):
    token = "0123456789abcdef"
    with running(ExplorerConfig(dsn, listen="127.0.0.1:0", token=token)) as address:
        page = Page(browser, address, "[name=token]")
        page.find("[name=token]").send_keys("wrong", Keys.ENTER)
        wait_for(browser, "document.body.textContent.includes('That token is wrong')")
        page.find("[name=token]").send_keys(token, Keys.ENTER)
        wait_for(browser, "document.body.textContent.includes('No template is trained yet')")
        with psycopg.connect(dsn, autocommit=True) as db, steady_clock():
            db.execute("CREATE TABLE tiny AS SELECT n % 3 AS n FROM generate_series(1, 30) AS n")
            train(dsn, "tiny", {"n": {}}, seconds=0.05)
            db.execute("TRUNCATE tiny; INSERT INTO tiny VALUES (1), (7)")
        eventually(lambda: "stale" in str(call(address, "api/templates", Authorization=f"Bearer {token}").body))
        page = Page(browser, address, exact=1)
        assert page.text(".notice.freshness").startswith("Stale. ")
        eventually(lambda: "1 rows have new values" in page.text(".readout"))
    page.drag("n", (0.5, 0.5))
    assert page.total == pytest.approx(10, abs=1)
    assert "cannot be reached" in wait_for(browser, "document.querySelector('.notice.exact')?.textContent")
