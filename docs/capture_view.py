"""Draws docs/view.png from a simulated subject, in Chromium: python -m docs.capture_view"""

import io
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from PIL import Image

import cardioresp
from stream_adapters.files.edf_writer import Track, write_edf
from stream_adapters.programs.view import serving
from stream_adapters.simulator import Dropout, Scenario, simulate
from tests.browser import SHIFT, Browser

SCENARIO = Scenario(
    duration_s=1800,
    ventricular_share=0.004,
    atrial_share=0.003,
    dropouts=(Dropout("resp", 1400, 1440, "flat"),),
)
TRACKS = {"ecg": Track("II", 250, -5, 5), "resp": Track("Thorax", 25, -5, 5)}
MARKS = "onset\tduration\ttrial_type\n0\t690\trest\n690\t510\ttilt\n1200\t600\trecovery\n"


def main():
    with tempfile.TemporaryDirectory() as name:
        path, marks, out = (Path(name, part) for part in ("simulated.edf", "marks.tsv", "out"))
        began = datetime.fromtimestamp(SCENARIO.start, UTC)
        write_edf(path, simulate(SCENARIO, chunk_s=600), TRACKS, began)
        marks.write_text(MARKS)
        beats = cardioresp.analyze(path, marks=marks, timezone="UTC", out=out).beats
        t = beats.t[(beats.label == "ectopic") & (beats.t > 690)].min()
        with serving(out) as (url, _), Browser(1240, 660) as page:
            page.open(f"{url}#{t - 12}-{t + 28}")
            page.wait_for("range", "40 s")
            page.drag(700, 860, 300, SHIFT)
            page.mouse("Moved", 1200, 20)
            picture = Image.open(io.BytesIO(page.picture())).convert("RGB")
    small = picture.quantize(dither=Image.Dither.NONE)
    small.save(Path(__file__).with_name("view.png"), optimize=True)


if __name__ == "__main__":
    main()
