"""The explorer in a real browser, with no network."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import conicvar as cv
from conicvar._cli.main import main
from conicvar.plots._explorer.figures import cone_and_dual

GALLERY = Path(__file__).parents[2] / "problems"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = ["--disable-quic", "--disable-background-networking", "--enable-unsafe-swiftshader"]
#: Every wait is for an event. This limit, in milliseconds, only ends a test that has hung.
HUNG = 1_800_000
DRAWN = "f => JSON.stringify([f._fullData.map(t => [t.x, t.y, t.z, t.visible]), f.textContent])"


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    if BROWSER is None:
        pytest.skip("Chromium is not installed")
    folder, text = (
        tmp_path_factory.mktemp("explorer"),
        (GALLERY / "unaligned_prior.toml").read_text("utf-8"),
    )
    (folder / "own.toml").write_text(text.replace('title = "', 'title = "</script><i>'), "utf-8")
    assert main(["explore", str(folder / "page.html"), "--problem", str(folder / "own.toml")]) == 0
    return (folder / "page.html").as_uri()


def test_every_control_changes_its_picture(address):
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=BROWSER, args=FLAGS).new_page(offline=True)
        page.set_default_timeout(HUNG)
        messages, requests = [], []
        page.on("console", lambda message: messages.append(message.text))
        page.on("pageerror", lambda error: messages.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.locator("h2").first.inner_text().startswith("</script><i>")

        def picture(view):
            """What plotly has drawn, once it has finished."""
            return view.locator("figure[aria-busy=false]").evaluate(DRAWN)

        moved = 0
        for view in page.locator("section").all():
            for control in view.locator("input, select").all():
                before = picture(view)
                assert picture(view) == before
                if control.get_attribute("type") == "range":
                    control.fill("0")
                else:
                    control.select_option("1")
                assert picture(view) != before
                moved += 1
        solid = page.locator("figure").first
        before = solid.screenshot()
        solid.hover()
        page.mouse.down()
        page.mouse.move(300, 300, steps=2)
        page.mouse.up()
        assert solid.screenshot() != before
    assert moved == 6
    # The software renderer comments on the screenshots themselves.
    assert [message for message in messages if "GL Driver Message" not in message] == []
    assert [url for url in requests if not url.startswith(("file:", "data:", "blob:"))] == []


def test_on_a_phone_each_picture_keeps_the_screen(address):
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=BROWSER, args=FLAGS)
        page = browser.new_page(offline=True, viewport={"width": 375, "height": 700})
        page.set_default_timeout(HUNG)
        page.goto(address)
        page.wait_for_function("!document.querySelector('figure:not([aria-busy=false])')")
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        for figure in page.locator("figure").all():
            plot = figure.locator(".nsewdrag, .gl-container > div").first.bounding_box()
            legend = figure.locator(".legend .bg").bounding_box()
            assert min(plot["width"], plot["height"]) > 250
            assert legend["y"] >= plot["y"] + plot["height"] - 1


def test_the_self_dual_cone_is_drawn_on_its_dual():
    for cone in cone_and_dual(cv.cones.PSD(2)).data[::2]:
        assert np.hypot(cone.x, cone.y)[1:] == pytest.approx(1.4, rel=1e-2)
        assert cone.z[1:] == pytest.approx(1.4, rel=1e-2)


def test_only_two_rows_can_be_drawn(cli, tmp_path):
    status, _, err = cli("explore", tmp_path / "page.html", "--problem", GALLERY / "two_way.toml")
    assert (status, "2 rows" in err, list(tmp_path.iterdir())) == (2, True, [])
