"""Which of the caller's rows and words a report shows."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
import scipy
import torch

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.render.wording import percent, size, span

RNG = np.random.default_rng(0)
Y1, Y2 = RNG.integers(3, size=(2, 150))


def test_images_stand_side_by_side_with_the_models_mistakes():
    x1, x2 = (RNG.normal(y[:, None, None, None] / 2, 1, (150, 1, 8, 8)) for y in (Y1, Y2))
    x2[:30, :, :4] += 3
    guesses = Y1, np.where(np.arange(150) >= 145, (Y2 + 1) % 3, Y2)
    report = c2st.diagnose_shift(x1, Y1, x2, Y2, predictions=guesses, types={"y": "category"})
    found = report.specimens
    assert max(found["new"]) < 30 and list(Y1[found["old"]]) == list(Y2[found["new"]])
    assert sorted(found["mistakes"]) == list(range(145, 150))
    page = report.to_html()
    assert page.count("the model says") == 5 and "Rows of group 2 least like them" in page
    assert "image/png" not in report.to_html(rows=False)
    assert report.renumbered(range(1000, 1150), range(500, 650)).specimens["old"][0] >= 500


def test_sounds_can_be_heard():
    def sounds(labels, noise):
        tones = np.sin(np.arange(800) * (1 + labels[:, None]) / 5) / 2
        waves = tones + RNG.normal(0, noise, tones.shape)
        return [{"array": each, "sampling_rate": 8000} for each in waves]

    def spectrum(batch):
        waves = torch.tensor(np.stack([each["array"] for each in batch]))
        return torch.fft.rfft(waves).abs()[:, :400].view(-1, 20, 20).mean(2).log()

    report = c2st.diagnose_shift(sounds(Y1, 0.05), Y1, sounds(Y2, 0.06), Y2, x_encoder=spectrum)
    clips = re.findall('audio/wav;base64,([^"]+)', report.to_html())
    rate, samples = scipy.io.wavfile.read(io.BytesIO(base64.b64decode(clips[0])))
    assert len(clips) >= 12 and len(samples) / rate == pytest.approx(0.1)


def test_the_words_whose_rate_moved_are_named_with_their_plain_rates():
    words = np.array(["wall", "vote", "rain", "goal", "film", "bank", "road", "song", "cake"])
    texts = [[" ".join(RNG.choice(words, 4)) + f" no {k}" for k in range(500)] for _ in "12"]
    held = np.array([["wall" in text for text in each] for each in texts])
    y1, y2 = (RNG.random((2, 500)) < np.where(held, [[0.9], [0.25]], 0.2)) * 1
    report = c2st.diagnose_shift(texts[0], y1, texts[1], y2)
    first = report.words[0]
    assert first["word"] == "wall" and first["rows"] == pytest.approx(held.sum(1), abs=3)
    assert [first["before"], first["after"]] == pytest.approx(
        [y1[held[0]].mean(), y2[held[1]].mean()], abs=0.01
    )
    assert len(report.words) <= 2 and re.search(r"wall +the rate of class 1 went", str(report))


@pytest.mark.parametrize("columns", [64, 200])
def test_an_embeddings_columns_are_never_listed(columns):
    x1, x2 = (RNG.normal(y[:, None] / 3, 1, (150, columns)) for y in (Y1, Y2))
    report = c2st.diagnose_shift(x1, Y1, x2 + RNG.normal(0, 0.4, columns), Y2)
    page = report.to_html()
    pictures = [base64.b64decode(each).decode() for each in re.findall('xml;base64,([^"]+)', page)]
    assert report.covariate.reject and "least like group 1" in str(report)
    assert not any("x[" in each for each in (str(report), str(report.covariate), page, *pictures))


def test_a_comparison_of_populations_shows_no_one_unless_asked():
    x1, y1, x2, y2 = linear(change=2)
    report = c2st.diagnose_shift(x1, y1, x2, y2, purpose="compare")
    someone = f"{y2[report.suspects[0]]:.6g}"
    assert someone not in report.to_html() and someone in report.to_html(rows=True)
    assert "rows to look at" not in str(report)


def test_the_first_lines_say_where_and_in_plain_words():
    colours = RNG.choice(["red", "blue", "green", "grey"], (2, 600))
    old, new = (pd.DataFrame({"size": RNG.normal(size=600), "colour": each}) for each in colours)
    y1, y2 = ((100 + 5 * x["size"] + RNG.normal(size=600)).rename("price") for x in (old, new))
    text = str(c2st.diagnose_shift(old, y1, new, y2 + 4 * (new.colour == "red")))
    headline, second, *_ = text.splitlines()
    assert headline.startswith("Like for like, price rose by") and "colour = red" in second
    assert "label" not in text and " p " not in headline + second
    wider = str(c2st.diagnose_shift(old, y1, new, y2 + RNG.normal(0, 2, 600)))
    assert wider.startswith("Like for like, the spread of price has changed")


def test_rates_have_two_figures():
    assert [percent(v) for v in (0.00723, 0.072, 0.52, 0.9962, 1, 0)] == [
        *("0.72%", "7.2%", "52%", "99.6%", "100%", "0%")
    ]
    gap = {"estimate": -0.000878, "low": -0.00395, "high": 0.0022}
    assert span(gap, rate=True) == "-0.088 points (-0.40 to +0.22)"
    assert (
        size({"estimate": -0.21, "low": -0.26, "high": -0.17}, rate=True) == "21 points (17 to 26)"
    )
