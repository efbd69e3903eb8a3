"""The mixer, in a real browser."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import tfnmf
from tests.report.conftest import texts
from tfnmf.audio import AudioFile, save_audio
from tfnmf.report import write_report
from tfnmf.report.charts import Axis, Chart, Curve
from tfnmf.report.player_page import write_player_page
from tfnmf.report.previews import preview_input

RATE, SECONDS = 8000, 60
NAMES = ("low", "middle", "high")
COMMAND = "tfnmf separate 'a b.wav' output=out"
AUDIO = "[...document.querySelectorAll('audio')]"
STEMS = "[...document.querySelectorAll('.strip audio')]"
IN_SYNC = f"""{STEMS}.every((a, _, all) =>
    !a.paused && a.currentTime > FROM && Math.abs(a.currentTime - all[0].currentTime) < 0.003)"""


def write_page(folder, gain=1.0):
    """Three tones, whose stems are `gain` times their parts of the input."""
    parts = 0.2 * np.sin(np.arange(SECONDS * RATE) * np.array([[0.1], [0.5], [2.0]]))
    stems = {name: folder / f"{name}.wav" for name in NAMES}
    for path, part in zip(stems.values(), parts, strict=True):
        save_audio(path, gain * part, RATE)
    save_audio(folder / "mix.wav", parts.sum(0), RATE)
    stft = tfnmf.STFT(256, 4096, sample_rate=RATE)
    fit = tfnmf.NMF(3).fit(stft(parts.sum(0)), n_iter=1, stft=stft)
    fit.info["command"] = COMMAND
    groups = [[0], [1], [2]]
    write_report(folder / "a.html", fit, stems=stems, groups=groups, audio=folder / "mix.wav")
    return folder / "a.html"


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    return write_page(tmp_path_factory.mktemp("desk"))


@pytest.fixture
def served(browser, desk):
    """A tab, and the page's URL on Python's server, which has no ranges.

    The server holds back late.wav, a copy of low.wav, until the third value is set.
    """
    release = threading.Event()

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            if self.path == "/late.wav":
                release.wait()
                self.path = "/low.wav"
            super().do_GET()

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=desk.parent))
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    page = browser.context.browser.new_page()
    yield page, f"http://127.0.0.1:{server.server_port}", release
    release.set()
    page.close()
    server.shutdown()
    server.server_close()


def position(page):
    return float(page.get_by_label("Position").input_value())


def gains(page):
    """No player may be muted outright, since it would lose its place among the others."""
    assert page.evaluate(f"{AUDIO}.every(a => a.volume && !a.muted)")
    return [round(volume, 7) for volume in page.evaluate(f"{AUDIO}.map(a => a.volume)")]


def press(page, name, button):
    page.get_by_role("group", name=name, exact=True).get_by_role("button", name=button).click()


def wait_in_sync(page, past):
    page.wait_for_function(IN_SYNC.replace("FROM", str(past)), timeout=20_000)


def test_mute_solo_level_and_the_input(visit, desk):
    page = visit(desk)
    assert texts(page, ".strip h3") == list(NAMES)
    press(page, "low", "Mute")
    assert gains(page) == [0, 1, 1]
    page.get_by_label("Level of high").fill("-20")
    assert gains(page) == pytest.approx([0, 1, 0.1])
    press(page, "high", "Solo")
    assert gains(page) == pytest.approx([0, 0, 0.1])
    press(page, "low", "Solo")
    assert gains(page) == pytest.approx([1, 0, 0.1])
    page.click("#input")  # These stems add up to it.
    assert gains(page) == [1, 1, 1]
    page.click("#input")
    assert gains(page) == pytest.approx([1, 0, 0.1])
    page.get_by_label("Level of high").fill("-40")
    assert gains(page) == [1, 0, 0]


def test_stems_that_do_not_add_up_are_not_taken_for_the_input(visit, tmp_path):
    page = visit(write_page(tmp_path, gain=0.9))
    assert page.evaluate("recording.duration") == pytest.approx(SECONDS, abs=0.3)
    assert gains(page) == [0, 1, 1, 1]
    page.click("#input")
    assert gains(page) == [1, 0, 0, 0]


def test_one_transport_moves_every_stem_and_playhead(visit, desk):
    page = visit(desk)
    press(page, "middle", "Mute")
    page.click("#play")
    wait_in_sync(page, 0.1)
    page.locator(".playable").first.click()  # in its middle
    wait_in_sync(page, SECONDS / 2 - 1)
    page.keyboard.press("Space")
    assert page.evaluate(f"{AUDIO}.every(a => a.paused)")
    time = page.evaluate(f"{AUDIO}[0].currentTime")
    assert time < SECONDS - 10
    assert page.inner_text("#clock") in {f"0:{int(time + d):02} / 1:00" for d in (-0.1, 0.1)}

    page.set_viewport_size({"width": 1200, "height": 2000})
    page.get_by_label("Position").fill("15")
    page.wait_for_function(
        """[...document.querySelectorAll('.strip .plot[data-start], .large .plot')].every(plot => {
            const [box, head] = [plot, plot.querySelector('.playhead')].map(
                element => element.getBoundingClientRect());
            return head.height && Math.abs((head.left - box.left) / box.width - 0.25) < 0.01;
        })""",
        timeout=20_000,
    )


def test_a_stem_that_strays_is_brought_back_and_the_end_rewinds(visit, desk):
    page = visit(desk)
    page.click("#play")
    wait_in_sync(page, 0.1)
    page.evaluate(f"{STEMS}[2].currentTime += 5")
    wait_in_sync(page, 0.2)
    page.get_by_label("Position").fill(str(SECONDS - 0.25))
    page.wait_for_function("document.querySelector('#play').textContent == 'Play'", timeout=20_000)
    assert page.inner_text("#clock") == "0:00 / 1:00"


def test_a_missing_stem_is_named_and_the_others_play(browser, tmp_path):
    path = write_page(tmp_path)
    (tmp_path / "low.wav").unlink()
    browser.goto(path.as_uri())
    assert "Cannot play low." in browser.get_by_role("alert").inner_text()
    browser.click("#play")
    browser.wait_for_function(f"{STEMS}.slice(1).every(a => a.currentTime > 0.1)", timeout=20_000)
    browser.goto("about:blank")


def test_the_mix_and_the_position_survive_leaving_the_page(visit, desk):
    page = visit(desk)
    press(page, "low", "Mute")
    page.get_by_label("Level of high").fill("-20")
    page.get_by_label("Position").fill("42")
    page.get_by_label("Open the file of middle").click()
    page.wait_for_url("**/middle.wav")
    for come_back in (page.go_back, page.reload):
        come_back()
        page.wait_for_function("document.querySelector('#clock').textContent == '0:42 / 1:00'")
        assert gains(page) == pytest.approx([0, 1, 0.1])
    page.click("#play")
    wait_in_sync(page, 42)


def test_it_seeks_on_a_server_without_ranges(served):
    page, url, _ = served
    page.goto(f"{url}/a.html")
    page.click("#play")
    wait_in_sync(page, 0.1)
    page.get_by_label("Position").fill("50")
    wait_in_sync(page, 50)
    page.click("#play")
    page.click("#play")
    wait_in_sync(page, 0.1)
    assert position(page) > 50


def test_a_stem_that_does_not_arrive_is_waited_for_then_named_and_joins_later(served, desk):
    page, url, release = served
    text = desk.read_text(encoding="utf-8").replace('src="low.wav"', 'src="late.wav"')
    desk.with_name("late.html").write_text(text, encoding="utf-8")
    page.goto(f"{url}/late.html", wait_until="domcontentloaded")
    page.click("#play")
    page.get_by_role("button", name="Loading…").wait_for()
    page.evaluate("() => { const now = performance.now() + 1e4; performance.now = () => now; }")
    page.wait_for_function(f"{STEMS}.slice(1).every(a => a.currentTime > 0.1)")
    assert "Cannot play low:" in page.get_by_role("alert").inner_text()
    release.set()
    wait_in_sync(page, 0.1)
    assert texts(page, "#play, #trouble") == ["Pause", ""]


def test_arrow_keys_jump_five_seconds_while_it_plays(visit, desk):
    page = visit(desk)
    page.get_by_label("Position").fill("30")
    page.keyboard.press("Space")
    wait_in_sync(page, 30.1)
    # Read in the same instant as the key, so that a slow machine cannot play on between.
    page.evaluate(
        """() => { for (const first of [true, false]) addEventListener('keydown', () => {
            window.moved = first ? now() : now() - moved; }, first); }"""
    )
    for key, seconds in [("ArrowLeft", -5), ("ArrowLeft", -5), ("ArrowRight", 5)]:
        page.keyboard.press(key)
        assert page.evaluate("moved") == pytest.approx(seconds, abs=0.2)
    wait_in_sync(page, 25)


def test_it_plays_on_after_a_drag_to_the_end_and_back(visit, desk):
    page = visit(desk)
    page.click("#play")
    wait_in_sync(page, 0.1)
    box = page.get_by_label("Position").bounding_box()
    y = box["y"] + box["height"] / 2
    page.mouse.move(box["x"] + 10, y)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] + 5, y, steps=3)
    assert position(page) == SECONDS
    page.mouse.move(box["x"] + box["width"] / 2, y, steps=3)
    page.mouse.up()
    wait_in_sync(page, SECONDS / 2)


def test_the_keyboard_reaches_every_control_and_each_is_in_view(visit, desk):
    page = visit(desk)
    page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
    controls = page.locator("a, button, input, summary, .playable")
    controls.last.focus()
    for control in reversed(controls.all()):  # Upwards, where the transport is in the way.
        assert control.evaluate(
            """element => {
                const box = element.getBoundingClientRect();
                const top = document.elementFromPoint(box.left + box.width / 2, box.top + 2);
                return element.matches(':focus') && element.contains(top);
            }"""
        ), control.evaluate("element => element.outerHTML")
        page.keyboard.press("Shift+Tab")
    page.locator("details .playable").first.press("ArrowRight")
    assert position(page) == 5
    page.keyboard.press("Enter")
    wait_in_sync(page, 0.1)

    page.evaluate("() => { navigator.clipboard.writeText = async text => window.copied = text; }")
    page.get_by_role("button", name="Copy").press("Enter")
    assert page.evaluate("copied") == COMMAND


def test_a_phone_has_a_wide_slider_and_a_muted_part_dims_its_notes(visit, desk):
    page = visit(desk)
    for width in (390, 320):
        page.set_viewport_size({"width": width, "height": 700})
        box = page.get_by_label("Position").bounding_box()
        assert box["width"] > 0.8 * width
        assert box["height"] >= 44
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    press(page, "middle", "Mute")
    notes = page.locator("details .timed")
    opacities = notes.evaluate_all("all => all.map(notes => getComputedStyle(notes).opacity)")
    assert opacities == ["1", "0.35", "1"]
    assert page.locator("output, [role=status], .transport [aria-live]").count() == 0


def test_a_page_without_a_fit_has_the_same_player(visit, desk):
    folder, ramp = desk.parent, np.array([0.0, SECONDS])
    chart = Chart("Ramp", Axis("s", *ramp), Axis("", *ramp), [Curve(ramp, ramp, "#000000")])
    write_player_page(
        [folder / "sub" / "b.html"],
        title="<b>",
        findings=["One ramp."],
        charts=[chart],
        sounds={
            "file": folder / "low.wav",
            "copy": preview_input(AudioFile(folder / "mix.wav"), 4),
        },
        files={"The mix": folder / "mix.wav"},
        index=desk,
    )
    page = visit(folder / "sub" / "b.html")
    assert texts(page, "h1, .lede, .strip h3") == ["<b>", "One ramp.", "file", "copy"]
    assert "plays the first 4 s" in page.inner_text(".transport")
    assert page.get_by_text("The mix").evaluate("a => a.href") == (folder / "mix.wav").as_uri()
    press(page, "copy", "Solo")
    assert gains(page) == [0, 1]
    page.locator(".playable").click()
    page.wait_for_function(f"{STEMS}[0].currentTime > {SECONDS / 2}")
    page.get_by_text("All recordings").click()
    page.wait_for_url(desk.as_uri())
