"""The page in a real browser."""

import shutil
from dataclasses import replace

import pytest
import torch

import tfnmf
from tests.report.conftest import CASES, fitted, texts
from tfnmf.report import previews, write_index, write_report

AWKWARD = """<b>Été & "b's" #1 %41?<img src=x onerror=alert(1)>{{ 7 }}"""


def durations(page):
    return page.evaluate("[...document.querySelectorAll('audio')].map(a => a.duration)")


@pytest.mark.parametrize("name", CASES)
def test_every_model_opens_offline_after_a_move(name, visit, tmp_path):
    fit, stems = fitted(tmp_path / "out", name)
    write_report(tmp_path / "out/report.html", fit, stems=stems, groups=[[0], [1]])
    (tmp_path / "out").rename(tmp_path / "moved")
    page = visit(tmp_path / "moved/report.html")
    assert set(texts(page, "figcaption b")) >= {"Input", "Model", *CASES[name][2]}
    assert sorted(texts(page, ".strip h3")) == list(stems)
    assert durations(page) == [2, 2]
    assert f"name={name}" in page.inner_text("dl")


def test_names_stay_text(visit, tmp_path):
    fit, stems = fitted(tmp_path)
    odd = {AWKWARD: stems["component_0"].rename(tmp_path / f"{AWKWARD}.wav")}
    fit.info.update(name=AWKWARD, command=AWKWARD, warning=AWKWARD, fit={AWKWARD: AWKWARD})
    fit.info.update(remarks=[AWKWARD], labels=[AWKWARD] * 2)
    pages = [tmp_path / AWKWARD / "report.html", tmp_path / "report.html"]
    write_report(pages, fit, stems=odd, groups=[[0, 1]])
    for path in pages:
        page = visit(path)
        for selector in ("h1", "pre", ".warning", "h3", "details h3", ".lede + p"):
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


def test_components_unfold_and_sort(visit, tmp_path):
    fit, stems = fitted(tmp_path)
    templates, activations = fit.factors["templates"], fit.factors["activations"]
    more = {
        "templates": torch.cat([templates, templates.sum(1, keepdim=True).roll(60, 0)], 1),
        "activations": torch.cat([activations, 0.1 * activations.sum(0, keepdim=True)]),
    }
    fit = replace(fit, model=tfnmf.NMF(3), factors=more)
    write_report(tmp_path / "a.html", fit, stems={"all": stems["component_0"]}, groups=[[0, 1, 2]])
    page = visit(tmp_path / "a.html")
    assert not page.locator("details h3").first.is_visible()
    page.click("summary")
    assert texts(page, "details h3")[:2] == ["all B4", "all F#7"]  # 500 Hz, and 3000 Hz
    page.get_by_text("by entry").click()
    assert texts(page, "details h3")[::2] == ["all F#7", "all B4"]
    page.get_by_text("low to high").click()
    assert texts(page, "details h3")[0] == "all B4"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_previews_stand_in_for_stems(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(previews, "SECONDS", 0.5)
    fit, _ = fitted(tmp_path / "gone")
    write_report(tmp_path / "report.html", fit)
    shutil.rmtree(tmp_path / "gone")
    page = visit(tmp_path / "report.html")
    assert durations(page) == pytest.approx([0.5] * 3, abs=0.15)
    assert texts(page, ".transport .aside:visible") == ["This page plays the first 0.5 s."]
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
        "Only 128 of the 130": tfnmf.NMF(130).fit(V[0], n_iter=0),
    }
    for message, shown in pages.items():
        write_report(tmp_path / "report.html", shown)
        page = visit(tmp_path / "report.html")
        assert message in page.inner_text(".warning")
        assert texts(page, "figcaption b")[0] == "Model"
        assert durations(page) == []
