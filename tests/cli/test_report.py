"""The report, in a real browser."""

import shutil

import pytest
from helpers import RATE, array_of, in_turns, plane_waves, write_audio, write_jsonl
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import WebDriverWait

from torchgiva.io.labels import read_turns
from torchgiva.meeting.summary import Summary

EVIL = '</script><img src=x onerror="window.harm=1"> & "ü'
TURNS = [(0, 0.5, 3), (1, 3.5, 6), (2, 6.5, 9), (0, 9.5, 11)]


@pytest.fixture(scope="module")
def browser():
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("needs Chromium and its driver")
    options = webdriver.ChromeOptions()
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "mute-audio",
        "window-size=1200,800",
        "disable-background-networking",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--autoplay-policy=no-user-gesture-required")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as own:
        yield own


def wait_for(browser, condition):
    WebDriverWait(browser, 20, 0.05).until(lambda _: browser.execute_script(f"return {condition}"))


def found(browser, selector):
    return browser.find_elements("css selector", selector)


def playing(browser, name, start, end):
    """The player holds this file, and has decoded it at a time within these seconds."""
    wait_for(browser, f"player.currentSrc.includes('{name}') && player.readyState > 1 && !player.seeking")
    return start <= browser.execute_script("return player.currentTime") <= end


def test_a_recording_is_heard_and_corrected_by_mouse_and_keyboard(browser, tmp_path, cli):
    mixture = plane_waves(array_of(3), [40, 160, 280], in_turns(TURNS, 12)).sum(0)
    audio, names = write_audio(tmp_path / "a #1?.wav", mixture), ["Ada", EVIL]
    (tmp_path / "a.txt").write_text("".join(f"{a}\t{b}\t{names[k]}\n" for k, a, b in TURNS if k < 2))
    assert cli("separate", audio, "--rttm", tmp_path / "a.txt", "-o", tmp_path / "o")[0] == 0
    assert cli("report", tmp_path / "o")[0] == 0
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path / "got")})
    browser.get((tmp_path / "o/report.html").as_uri())
    assert [own.text for own in found(browser, ".turn b")] == ["Ada", EVIL, "left over", "Ada"]
    assert "in no speaker's track" in found(browser, ".warnings")[0].text and not found(browser, "img")

    found(browser, ".lane button")[1].click()
    assert playing(browser, "_Ada.wav", 9.3, 11.5)
    browser.switch_to.active_element.send_keys(Keys.ARROW_UP)
    assert playing(browser, ".rest.wav", 6, 9.6)
    browser.switch_to.active_element.send_keys("o")
    assert playing(browser, "channel0.flac", 6, 9.6)
    browser.switch_to.active_element.send_keys("g")
    browser.switch_to.active_element.send_keys(Keys.HOME)
    found(browser, ".names input")[0].send_keys(" Lovelace", Keys.ENTER)
    found(browser, "#download")[0].send_keys(Keys.ENTER)
    WebDriverWait(browser, 20, 0.05).until(lambda _: list((tmp_path / "got").glob("*.rttm")))
    (path,) = (tmp_path / "got").glob("*.rttm")
    assert [turn.speaker for _, turn in read_turns(path)] == ["Ada Lovelace", EVIL, "Ada Lovelace", "Ada Lovelace"]
    assert cli("separate", audio, "--rttm", path, "-o", tmp_path / "again")[0] == 0

    found(browser, ".names input")[1].send_keys(Keys.CONTROL, "a", Keys.NULL, "Ada Lovelace", Keys.ENTER)
    assert [len(found(lane, "button")) for lane in found(browser, ".lane")] == [4, 0, 0]
    assert browser.execute_script(
        "return [window.harm, performance.getEntriesByType('resource').filter(r => /^http/.test(r.name))]"
    ) == [None, []]


def test_a_large_dataset_shows_the_doubtful_first_and_loads_the_others_on_demand(browser, tmp_path, cli):
    write_audio(tmp_path / "x.wav", in_turns(TURNS, 12)[:1])
    row = {"outputs": [{"audio": "x.wav", "doa": 45}], "sample_rate": RATE, "samples": 12 * RATE, "warnings": []}
    write_jsonl(
        tmp_path / "separated.jsonl",
        [row | {"id": str(k)} | ({"warnings": [EVIL]} if k == 1700 else {}) for k in range(2000)],
    )
    write_jsonl(tmp_path / "failures.jsonl", [{"id": EVIL, "error": "it is mono"}])
    assert cli("report", tmp_path)[0] == 0 and (tmp_path / "report.html").stat().st_size < 100_000
    browser.get((tmp_path / "report.html").as_uri())
    assert [own.text for own in found(browser, ".totals b")][:3] == ["2,000", "1", "1"]
    assert (
        found(browser, ".item h3")[0].text == "1700"
        and found(browser, ".warnings")[0].text == found(browser, "td")[0].text == EVIL
    )
    found(browser, ".item button")[0].send_keys(Keys.ENTER)
    assert playing(browser, "x.wav", 0, 12)
    for _ in range(10):
        found(browser, "#next")[0].click()
    wait_for(browser, "document.querySelector('.item h3').textContent == '499'")


def test_a_moved_original_or_a_damaged_summary_costs_only_itself(tmp_path, cli):
    summary = Summary(
        RATE, 1, ["a"], [0], [0], [None], [("a", 0, 1)], inputs=[str(tmp_path / "gone.wav")], tracks=["x.wav"]
    )
    assert "nothing to report" in cli("report", tmp_path)[2]
    summary.write(tmp_path, "good")
    (tmp_path / "bad.separated.json").write_text("[")
    status, _, err = cli("report", tmp_path)
    assert status == 0 and "gone.wav" in err and "bad.separated.json is damaged" in err
