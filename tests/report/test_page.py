"""The page in a real browser."""

import shutil
from dataclasses import replace

import pytest
import torch

import tfnmf
from tests.report.conftest import CASES, fitted
from tfnmf.report import previews, write_index, write_report

AWKWARD = """<b>Été & "b's" #1 %41?<img src=x onerror=alert(1)>{{ 7 }}"""


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def durations(page):
    return page.evaluate("[...document.querySelectorAll('audio')].map(a => a.duration)")


@pytest.mark.parametrize("name", CASES)
def test_every_model_opens_offline_after_a_move(name, visit, tmp_path):
    fit, stems = fitted(tmp_path / "out", name)
    write_report(tmp_path / "out/report.html", fit, stems=stems, groups=[[0], [1]])
    (tmp_path / "out").rename(tmp_path / "moved")
    page = visit(tmp_path / "moved/report.html")
    assert set(texts(page, "figcaption b")) >= {"Input", "Model", *CASES[name][2]}
    assert sorted(texts(page, "h3")) == list(stems)
    assert durations(page) == pytest.approx([2, 2, 2], abs=0.15)
    assert f"name={name}" in page.inner_text("dl")


def test_names_stay_text(visit, tmp_path):
    fit, stems = fitted(tmp_path)
    odd = {AWKWARD: stems["stem 0"].rename(tmp_path / f"{AWKWARD}.wav")}
    fit.info.update(name=AWKWARD, command=AWKWARD, warning=AWKWARD, fit={AWKWARD: AWKWARD})
    pages = [tmp_path / AWKWARD / "report.html", tmp_path / "report.html"]
    write_report(pages, fit, stems=odd)
    for path in pages:
        page = visit(path)
        for selector in ("h1", "pre", ".note", "h3"):
            assert texts(page, selector)[0] == AWKWARD
        assert len(durations(page)) == 2

    rows = [
        {
            "name": AWKWARD,
            "status": "ok",
            "href": f"{AWKWARD}/report.html",
            "cost": 1.5,
            "seconds": 2,
        },
        {"name": "caf\udce9", "status": "failed", "href": None, "error": AWKWARD, "cost": None},
    ]
    write_index(tmp_path / "index.html", rows)
    page = visit(tmp_path / "index.html")
    assert texts(page, "td:first-child") == [f"caf\\udce9failed: {AWKWARD}", AWKWARD]
    page.click("a")
    page.wait_for_url("**/report.html")
    assert texts(page, "h1") == [AWKWARD]


def test_rows_sort_and_charts_play(visit, tmp_path):
    fit, stems = fitted(tmp_path)
    again = {"again": shutil.copy(stems["stem 0"], tmp_path / "again.wav")}
    write_report(tmp_path / "report.html", fit, stems=stems | again, groups=[[0], [1], []])
    page = visit(tmp_path / "report.html")
    assert texts(page, "h2")[:2] == ["Sources", "Components"]
    low = f"stem {int(fit.factors['templates'][16].argmax())}"
    sources = page.locator(".listing").first
    for button, first_is_low in (("by entry", False), ("low to high", True)):
        sources.get_by_text(button).click()
        assert (texts(sources, "h3")[0] == low) == first_is_low

    row = sources.locator(".row").first
    page.evaluate("for (const a of document.querySelectorAll('audio')) a.playbackRate = 0")
    row.locator(".playable").first.click()
    assert row.locator("audio").evaluate("a => [a.paused, a.currentTime]") == [
        False,
        pytest.approx(1, abs=0.05),
    ]
    page.locator(".overview .playable").first.click()
    page.wait_for_function("document.querySelector('.row audio').paused")


def test_previews_stand_in_for_stems(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(previews, "SECONDS", 0.5)
    fit, _ = fitted(tmp_path / "gone")
    write_report(tmp_path / "report.html", fit)
    shutil.rmtree(tmp_path / "gone")
    page = visit(tmp_path / "report.html")
    assert durations(page) == pytest.approx([0.5] * 3, abs=0.15)
    assert texts(page, ".aside").count("the first 0.5 s") == 3
    # Only the quieter tone has begun by then.
    louder, quieter = page.evaluate(
        """Promise.all([...document.querySelectorAll('.row audio')].map(async (audio) => {
            const bytes = Uint8Array.from(atob(audio.src.split(',')[1]), c => c.charCodeAt());
            const sound = await new OfflineAudioContext(1, 1, 16000).decodeAudioData(bytes.buffer);
            return Math.max(...sound.getChannelData(0).slice(3000, 6000));
        }))"""
    )
    assert (louder, quieter) == pytest.approx((0, 0.2), abs=0.02)


def test_without_audio_the_rest_is_shown(visit, tmp_path):
    fit, _ = fitted(tmp_path)
    V = torch.ones(9, 4, 5)
    pages = {
        "no such file": replace(fit, info={"source": str(tmp_path / "gone.wav")}),
        "The first 8 of 9 items": tfnmf.NMF(1).fit(V, n_iter=1),
        "Only 128 of the 130": tfnmf.NMF(130).fit(V[0], n_iter=1),
    }
    for message, shown in pages.items():
        write_report(tmp_path / "report.html", shown)
        page = visit(tmp_path / "report.html")
        assert message in page.inner_text(".note")
        assert texts(page, "figcaption b")[0] == "Model"
        assert durations(page) == []
