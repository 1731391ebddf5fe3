"""The page is tested in headless Chromium, which all the tests of this module share."""

import contextlib
import os
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from fecd.status.report import LinkFigures, MendingCounts, Problem, TransferProgress
from rig.browser import chromium, find_chromium
from rig.daemons import ANY_PORT, FECD, free_port
from rig.waiting import LONG_PATIENCE, PATIENCE, wait_until
from tests.status.stand_in import StandIn, fleet, host, status

MARKUP = "<img src=x onerror=alert(1)><b>&amp;"
PHONE = {"width": 390, "height": 844}
REFUSED = re.compile(r"Failed to load resource: .*(net::ERR_|status of 503)")
"""The browser logs this by itself when a daemon does not answer, and no page can prevent that."""

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="module")
def browser():
    if not (find_chromium() or os.environ.get("REQUIRE_BROWSER")):
        pytest.skip("the page's tests need chromium")
    with chromium() as started:
        yield started


@pytest.fixture
def visit(browser):
    """Opens pages, and fails the test if one logs an error or asks another origin for anything."""
    faults = []
    with browser.new_context() as context:

        def open_page(url, *, may_go_away=False):
            def logged(message):
                if message.type == "error" and not (may_go_away and REFUSED.match(message.text)):
                    faults.append(message.text)

            page = context.new_page()
            page.on("console", logged)
            page.on("pageerror", lambda error: faults.append(error))
            page.on("dialog", lambda dialog: faults.append(dialog))
            page.on("request", lambda to: None if to.url.startswith(url) else faults.append(to.url))
            page.goto(url)
            return page

        yield open_page
    assert faults == []


@pytest.fixture
def stand_in():
    with contextlib.ExitStack() as stack:
        yield lambda *given: stack.enter_context(contextlib.closing(StandIn(*given)))


@pytest.fixture
def show(stand_in, visit):
    return lambda *given: visit(stand_in(*given).url)


def url_of(daemon):
    return f"http://{daemon.ready()['metrics']}/"


def names(page):
    return page.locator("tbody .host .name")


def fits_a_phone(page):
    page.set_viewport_size(PHONE)
    return page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_markup_in_the_names_of_a_host_and_a_file_stays_text(rig, visit, tmp_path):
    (outbox := tmp_path / "outbox").mkdir()
    (outbox / f"{MARKUP}.txt").write_text("hello")
    receiver = rig.receive(tmp_path / "in", "--feedback", "--name", MARKUP, "--metrics", ANY_PORT)
    sender = rig.send(outbox, receiver, "--watch", "--feedback", "--metrics", ANY_PORT)
    sending, receiving = visit(url_of(sender)), visit(url_of(receiver))
    expect(names(sending)).to_have_text([MARKUP])
    expect(receiving.locator("h1 .name")).to_have_text(MARKUP)
    for page in (sending, receiving):
        expect(page.locator("#transfers")).to_contain_text(f"{MARKUP}.txt")
        expect(page.locator("img, .name *")).to_have_count(0)
    expect(receiving.locator("#fleet")).to_have_count(0)


@pytest.mark.slow
def test_a_daemon_goes_away_and_comes_back(rig, visit, tmp_path):
    flags = "--metrics", f"127.0.0.1:{free_port()}", "--feedback", "--name"
    first = rig.receive(tmp_path, *flags, "first")
    page = visit(url_of(first), may_go_away=True)
    expect(page.locator("#connection")).to_have_text("Live")
    first.kill()
    expect(page.get_by_role("alert")).to_have_text("The daemon does not answer.")
    expect(page.locator("#connection")).to_have_text("Not live")
    expect(page.locator(".stale #activity")).to_contain_text("Last known:")
    expect(page).to_have_title("No answer · first · fecd")
    rig.receive(tmp_path, *flags, "second")
    expect(page).to_have_title("Idle · second · fecd")
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#lost, .stale")).to_have_count(0)


@pytest.mark.slow
def test_a_thousand_hosts_by_keyboard(stand_in, visit):
    hosts = fleet(failing=2, silent=3, receiving=95, in_step=900)
    daemon = stand_in(status(receivers=hosts))
    page = visit(daemon.url)

    def press(name):
        page.get_by_role("button", name=name).press("Enter")

    def expect_rows(some):
        expect(names(page)).to_have_text([each.name for each in some])

    expect(page.locator("#fleet header")).to_contain_text("5 of 1,000 hosts need attention")
    expect_rows(hosts[:10])
    press("Next page")
    expect_rows(hosts[10:20])
    press("Silent 3")
    expect_rows(hosts[2:5])
    press("Silent 3")
    press("Loss")
    expect_rows(sorted(hosts, key=lambda each: -each.loss)[:10])
    page.get_by_role("searchbox").press_sequentially("LAB-077")
    expect(names(page)).to_have_text([f"lab-077{digit}" for digit in range(9, -1, -1)])

    # New figures, and a problem above the table, disturb neither the focus nor what was typed.
    daemon.status = replace(daemon.status, problems=[Problem("disk", "the disk is full")])
    expect(page.locator("#problems")).to_contain_text("disk is full")
    page.keyboard.type("7")
    expect(names(page)).to_have_text(["lab-0777"])
    page.keyboard.type("x")
    expect(page.locator("#fleet")).to_contain_text("No host matches")


def test_awkward_names_neither_reorder_text_nor_widen_the_page(show):
    long, turned = "W" * 80, "photo\u202egpj.exe\x1b"
    page = show(
        status(
            name=long,
            activity=f"waiting for {long}",
            receivers=[host(long, "failing", why=long, version=long), host(turned)],
            transfers=[TransferProgress("1", "running", long, 3, 4 << 20, 1 << 20, 75.0)],
            problems=[Problem("disk", long, turned)],
        )
    )
    expect(names(page)).to_have_text([long, r"photo\u202egpj.exe\u001b"])
    expect(page.locator("#transfers li")).to_contain_text("25% · 1 min 15 s left")
    assert "\u202e" not in page.locator("body").inner_text()
    assert fits_a_phone(page)


def test_plots_have_units_and_gaps_and_only_what_is_known(show):
    flowing = LinkFigures(recovery=0.99999, recovery_without_repair=0.25, goodput_bits=7.5e6)
    links = [replace(flowing, goodput_bits=2e6)] * 200 + [LinkFigures()] * 50 + [flowing] * 50
    page = show(status("tunnel", link=flowing), links)
    expect(page.locator("h2, h3")).to_have_text(["Link", "Recovery", "Goodput"])
    expect(page.locator("#recovery dd")).to_have_text(["99.9%", "25%"])
    expect(page.locator("#goodput .values text")).to_have_text(["0", "4 Mbit/s", "8 Mbit/s"])
    assert page.locator("#goodput .stroke").get_attribute("d").count("M") == 2
    page.locator("#goodput .area").hover()
    expect(page.locator("#goodput h3")).to_contain_text("ago")
    page.mouse.move(0, 0)
    expect(page.locator("#goodput dd")).to_have_text("7.5 Mbit/s")


def test_it_says_why_names_and_hosts_are_missing(show):
    stream = TransferProgress("5eed", "running", None, None, None, 2048, None)
    page = show(status(receivers=[], transfers=[stream], shows_files=False))
    expect(page.locator("#fleet")).to_contain_text("No receiver has answered")
    expect(page.locator("#transfers li")).to_have_text("Transfer 5eedRunning2 KiB")
    expect(page.locator("#no-names")).to_contain_text("--expose-file-names")
    expect(page.locator("#link")).to_contain_text("Nothing to plot yet")


def test_a_stalled_daemon_is_not_taken_for_an_empty_one(show):
    page = show(status(receivers=[], problems=[Problem("stalled", "it is stuck", grave=True)]))
    expect(page.locator("#problems")).to_have_text("it is stuck")
    expect(page.locator("#fleet, #transfers")).to_have_count(0)


@pytest.mark.slow
def test_the_demo_shows_both_receivers_and_leaves_no_file(rig, visit, tmp_path):
    demo = rig.start(*FECD, "demo", "--web", "--json", env={"TMPDIR": str(tmp_path)})
    try:
        [serving] = wait_until(lambda: demo.events("serving"))
        page = visit(serving["url"], may_go_away=True)
        delivered = page.locator(".figures div", has_text="Files delivered").locator("dd")
        expect(delivered.first).to_have_text(re.compile("^[1-9]"), timeout=1000 * LONG_PATIENCE)
        expect(page.locator("#sides h2")).to_have_text(["With repair", "Without repair"])
        expect(page.locator("#without-repair dd").nth(2)).to_have_text("0")
        expect(page.locator("#schedule [aria-current]")).to_have_count(1)
        assert fits_a_phone(page)
        page.close()
    finally:
        assert demo.stop() == 0
    assert list(tmp_path.iterdir()) == []


def test_a_link_shows_its_signal_and_what_each_layer_has_mended(visit, stand_in):
    mended = MendingCounts(1200, 3, "ebch:32,26", 1100, 7, 90_000, 0, 5, 2)
    links = [LinkFigures(esn0_db=each, bit_error_rate=0.0) for each in (2.0, None, -0.54)]
    page = visit(stand_in(status("receive", mended=mended, link=links[-1]), links).url)
    expect(page.locator("#signal dd")).to_have_text("\u22120.5 dB")
    expect(page.locator("#errors h3")).to_have_text("Bit errors after the frame code")
    figures = ["3 frames", "1,100 frames", "0 packets", "5 packets", "2 packets"]
    expect(page.locator("#mended dd:first-of-type")).to_have_text(figures)
