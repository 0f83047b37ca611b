"""The status page, in Chromium."""

import signal
import socket

from selenium.webdriver.common.keys import Keys

from cluster import LARGEST_COUNT, tracker_path, wait_for

NAMES = "#trackers a"
FIGURES = "#trackers .figures > span"


def spend(cluster, tracker, events):
    for event in range(events):
        cluster.players[event % len(cluster.players)].acquire(tracker)
    cluster.settle()


def test_lists_pages_and_searches(cluster, page):
    names = [f"api:{number:02}" for number in range(23)]
    for name in [*names, "web & co"]:
        cluster.set(name, threshold=10)
    page.open(cluster.coordinator.url)
    page.expect(NAMES, *names[:10])
    page.find("#next").click()
    page.expect(NAMES, *names[10:20])
    page.find("#next").click()
    page.expect(NAMES, *names[20:], "web & co")
    page.expect("nav [aria-disabled=true]", "Next")
    page.find("#previous").click()
    page.expect(NAMES, *names[10:20])

    page.find("#search").send_keys("b & c")
    page.expect(NAMES, "web & co")
    page.expect("#page-number", "Page 1")
    page.find("#search").send_keys("?")
    page.expect_within("#trackers", "No name holds this text")


def test_updates_live(cluster, page):
    page.open(cluster.coordinator.url)
    page.expect_within("#trackers", "There are no trackers yet")
    player = cluster.add_player("web-1")
    cluster.set("api:*", threshold=1000)
    page.expect("#trackers .badge", "template")
    page.expect("#players tbody tr > *", "web-1", "connected", "0")

    player.acquire("api:acme", amount=1000, id="the-last")
    page.expect("#trackers .badge", "template", "reached")
    page.expect(FIGURES, "1,000", "of 1,000")
    page.expect("#alarms .name", "api:acme", "web-1", "the-last")

    player.kill()
    page.expect("#players .badge", "unreachable")


def test_draws_progress_as_a_range_with_marks(cluster, page):
    cluster.add_player("web-1")
    cluster.add_player("web-2")
    cluster.set("stock", threshold=1000, strategy="cmy", marks=[500, "90%"])
    spend(cluster, "stock", 300)
    tracker = cluster.read("stock")
    least, most = tracker["at_least"], tracker["at_most"]
    assert 0 < least < most
    page.open(cluster.coordinator.url)
    page.expect(FIGURES, f"{least} + up to {most - least}", "of 1,000")
    places = page.run(
        """return [...document.querySelector("#trackers .range").children]
            .map((shape) => parseFloat(shape.getAttribute("width") || shape.getAttribute("x1")))"""
    )
    assert places == [100, most / 10, least / 10, 50, 90]


def test_reads_exactly_at_the_press_of_a_button(cluster, page):
    cluster.add_player("web-1")
    lost = cluster.add_player("web-2")
    cluster.set("stock", threshold=1_000_000)
    spend(cluster, "stock", 10)
    page.open(cluster.coordinator.url)
    page.expect("#trackers .figures strong", "0")
    page.find("#exact").click()
    page.expect_within("#trackers .exact", "Exactly 10 at")
    page.expect("#trackers .figures strong", "10")
    lost.kill()
    page.expect("#players .badge", "connected", "unreachable")
    page.find("#exact").click()
    page.expect_within("#trackers .exact", "with no answer from web-2")


def test_shows_what_is_held_refused_and_topped_up(cluster, page):
    player = cluster.add_player("web-1")
    cluster.set("tokens", threshold=100, marks=["refusal", "50%"])
    cluster.coordinator.expect("POST", tracker_path("tokens") + "/top-up", {"amount": 100, "id": "paid"})
    player.expect("POST", "/v1/reserve", {"tracker": "tokens", "amount": 150, "id": "call"})
    assert player.call("POST", "/v1/acquire", {"tracker": "tokens", "amount": 201}).status == 429
    page.open(cluster.coordinator.url)
    page.expect_within("#trackers", "150 held · 1 refused")
    page.expect_within("#trackers .figures", "of 200")
    page.expect("#alarms .badge", "refusal", "not exact")


def test_draws_past_windows(cluster, page):
    player = cluster.add_player("web-1")
    cluster.set("calls", threshold=1000, window="2s", history="1h")
    for windows, amount in enumerate([30, 70], 1):
        player.acquire("calls", amount=amount)
        wait_for(lambda: sum(row["final"] for row in cluster.coordinator.expect("GET", "/v1/usage")["usage"]), windows)
    page.open(f"{cluster.coordinator.url}/#tracker=calls")
    page.expect("#usage td", "70", "yes", "30", "yes")
    assert len(page.texts("#usage rect.solid")) == 2


def test_shows_the_latest_alarms_newest_first(cluster, page):
    player = cluster.add_player("web-1")
    cluster.set("job:*", threshold=1)
    for number in range(11):
        player.acquire(f"job:{number}")
        cluster.settle()
    page.open(cluster.coordinator.url)
    page.expect("#alarms a", *(f"job:{number}" for number in range(10, 2, -1)))


def test_shows_a_trackers_rounds_and_holders(cluster, page):
    cluster.add_player("web-1")
    cluster.add_player("web-2")
    cluster.set("stock", threshold=200, strategy="cmy")
    spend(cluster, "stock", 200)
    rounds = cluster.read("stock")["by_round"]
    assert len(rounds) > 2
    page.open(cluster.coordinator.url)
    page.find(NAMES).click()

    rows = [[row["round"], row["remainder"], row["slack"], *row["messages"].values()] for row in reversed(rounds)]
    page.expect("#rounds tbody tr > *", *(f"{cell:,}" for row in rows for cell in row))
    page.expect("#holders tbody tr > *", "web-1", "connected", "100", "0", "web-2", "connected", "100", "0")
    assert len(page.texts(".chart circle")) == len(page.texts(".chart rect.solid")) == len(rounds)

    cluster.coordinator.expect("DELETE", tracker_path("stock"))
    page.expect("#detail", "There is no tracker of this name.")
    page.find("#close").click()
    page.expect("#selected")


def test_says_when_no_credit_is_granted(start_cluster, page):
    cluster = start_cluster("--players=1")
    page.open(cluster.coordinator.url)
    page.expect("#halted", "Warning: no credit is granted until as many players have joined as --players asks for")
    cluster.add_player("web-1")
    page.expect("#halted .banner")


def test_says_when_a_new_leader_waits_for_players(database, start_cluster, page):
    first, second = (start_cluster(f"--store={database.url}", "--patience-ms=60000") for _ in range(2))
    first.add_player("web-1").process.send_signal(signal.SIGSTOP)
    first.coordinator.kill()
    page.open(second.coordinator.url)
    page.expect_within("#halted", "until the last leader's players have reconnected")


def test_a_standby_links_to_the_leader_until_it_takes_over(database, start_cluster, page):
    first, second = (start_cluster(f"--store={database.url}") for _ in range(2))
    first.set("stock", threshold=10)
    page.open(f"{second.coordinator.url}/#tracker=stock")
    page.expect("#role", "standby")
    page.expect("#standby a", first.coordinator.url)
    page.expect("#dashboard, .alarm, .warning")
    page.wait_for_polls(1)
    assert set(page.requests()) == {f"{second.coordinator.url}/v1/cluster"}
    page.find("#standby a").click()
    page.expect("#role", "leader")

    page.open(second.coordinator.url)
    page.expect("#role", "standby")
    first.coordinator.kill()
    page.expect("#role", "leader")
    page.expect(NAMES, "stock")
    page.expect("#standby .banner")

    database.stop()
    page.expect_within("#standby", "It knows of no leader: ")
    page.expect("#dashboard")


def test_a_standby_links_only_to_a_web_address(database, start_cluster, page, tmp_path):
    address = f"unix:{tmp_path}/<b>leader"
    start_cluster(f"--store={database.url}", f"--advertise={address}")
    page.open(start_cluster(f"--store={database.url}").coordinator.url)
    page.expect("#standby .name", address)
    page.expect("#standby :is(a, b)")


def test_a_standby_says_why_none_leads(start_cluster, page):
    # A port that is taken, and refuses connections.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{closed.getsockname()[1]}/<b>quotas"
        standby = start_cluster(f"--store=postgres://app:hunter2@{place}", tokens=True).coordinator
        page.open(standby.url)
        page.find("#token").send_keys(standby.token, Keys.ENTER)
        page.expect("#role", "standby")
        page.expect_within("#standby .warning", place)
        page.expect("#summary", "")
        assert "hunter2" not in page.driver.page_source
        page.find("#forget").click()
        page.find("#token")
        assert "quotas" not in page.driver.page_source


def test_says_when_it_has_lost_the_coordinator(cluster, page):
    cluster.set("stock", threshold=10)
    page.open(cluster.coordinator.url)
    page.expect("#connection", "Live")
    # A frozen process still accepts connections, so only the page's own deadline can notice.
    cluster.coordinator.process.send_signal(signal.SIGSTOP)
    page.expect_within("#lost", "Lost the coordinator")
    page.expect(NAMES, "stock")
    cluster.coordinator.process.send_signal(signal.SIGCONT)
    page.expect("#connection", "Live")
    page.expect("#lost .banner")


def test_shows_nothing_without_the_admin_token(start_cluster, page):
    cluster = start_cluster(tokens=True)
    cluster.add_player("secret-player")
    cluster.set("secret-tracker", threshold=10)
    page.open(cluster.coordinator.url)
    page.find("#token").send_keys("a-wrong-token", Keys.ENTER)
    page.expect("#token-error", "The coordinator refused: the token is wrong.")
    assert "secret-" not in page.driver.page_source

    page.find("#token").send_keys(cluster.coordinator.token, Keys.ENTER)
    page.expect(NAMES, "secret-tracker")
    page.driver.refresh()
    page.find(NAMES).click()
    page.expect("#selected-title", "secret-tracker")
    assert page.run("return [localStorage.length, document.cookie]") == [0, ""]
    assert not any(cluster.coordinator.token in url for url in [page.driver.current_url, *page.requests()])

    page.find("#forget").click()
    page.find("#token")
    assert "secret-" not in page.driver.page_source
    assert page.run("return sessionStorage.length") == 0


def test_names_that_are_html_stay_text(cluster, page):
    tracker = '<img src=x onerror="document.title=1"> 50%/a?b#c+d\\'
    player = "</td><script>document.title=2</script>"
    event = '<b>&amp;</b>", "seq": 12'
    cluster.set(tracker, threshold=1)
    cluster.add_player(player).acquire(tracker, id=event)
    page.open(cluster.coordinator.url)
    page.find(NAMES).click()
    page.expect(NAMES, tracker)
    page.expect("#selected-title", tracker)
    page.expect("#players .name, #holders .name", player, player)
    page.expect("#alarms .name", tracker, player, event)
    assert page.run("return document.querySelectorAll('main :is(img, script, b)').length") == 0
    assert page.driver.title == "Tallyline"


def test_shows_the_largest_count_exactly(cluster, page):
    cluster.set("bytes", threshold=LARGEST_COUNT, marks=[LARGEST_COUNT - 1])
    cluster.add_player("web-1").acquire("bytes", amount=LARGEST_COUNT)
    page.open(f"{cluster.coordinator.url}/#tracker=bytes")
    page.expect(FIGURES, "9,223,372,036,854,775,807", "of 9,223,372,036,854,775,807")
    page.expect("[data-key=Marks] dd", "9,223,372,036,854,775,806")


def test_fits_a_narrow_screen(cluster, page):
    name = "n" * 256
    cluster.set(name, threshold=LARGEST_COUNT)
    cluster.add_player("p" * 256).acquire(name, amount=LARGEST_COUNT, id="e" * 256)
    screen = {"width": 340, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    page.open(f"{cluster.coordinator.url}/#tracker={name}")
    page.find("#alarms a")
    assert page.run("return document.documentElement.scrollWidth") <= screen["width"]


def test_polling_keeps_focus_selection_and_scroll(cluster, page):
    for number in range(8):
        cluster.set(f"stock-{number}", threshold=10)
    page.open(f"{cluster.coordinator.url}/#tracker=stock-3")
    link = page.find("[data-key=stock-3] a")
    page.run(
        """document.body.style.minHeight = "300vh";
        arguments[0].focus();
        getSelection().selectAllChildren(arguments[0]);
        scrollTo(0, 40);""",
        link,
    )
    cluster.set("stock-2b", threshold=10)
    cluster.set("stock-3", threshold=77)
    cluster.coordinator.expect("DELETE", tracker_path("stock-1"))
    page.expect_within("#detail", "of 77")
    wait_for(lambda: page.texts(NAMES)[:4], ["stock-0", "stock-2", "stock-2b", "stock-3"])
    assert page.run("return [document.activeElement, `${getSelection()}`, scrollY]") == [link, "stock-3", 40]


def test_watching_sends_nothing_to_players(cluster, page):
    cluster.add_player("web-1")
    cluster.add_player("web-2")
    cluster.set("stock", threshold=1000, strategy="cmy")
    spend(cluster, "stock", 10)
    before = cluster.read("stock")["messages"]
    page.open(f"{cluster.coordinator.url}/#tracker=stock")
    page.find("#holders table")
    page.wait_for_polls(2)
    assert cluster.read("stock")["messages"] == before
    assert all(url.startswith(f"{cluster.coordinator.url}/v1/") for url in page.requests())
    # Without this, the test would also pass on a tracker for which an exact read is free.
    assert cluster.read("stock", "?exact=true")["messages"] != before
