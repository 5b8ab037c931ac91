from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvx_adapton as ca

DATA = np.random.default_rng(0).normal(size=(60, 2)).round(4)
START = datetime(2024, 2, 1, 23, 59, 50)


def text(separator=",", header=("time", "heat", "temp"), number=str, time=lambda k: str(k / 2), end=""):
    rows = [[time(k), *map(number, row.tolist())] for k, row in enumerate(DATA)]
    return "".join(separator.join(row) + end + "\n" for row in [header] * bool(header) + rows)


def dated(form):
    return text(time=lambda k: (START + timedelta(seconds=k / 2)).strftime(form))


def read(tmp_path, content, **options):
    (path := tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return ca.read_log(path, **{"inputs": 1, "outputs": 2} | options)


CLEAN, WITH_UNITS = text(), text(header=("time (s)", "heat (%)", "temp (°C)"))
FORMS = {
    "clean": CLEAN,
    "tabs": text("\t"),
    "blanks": text("   "),
    "no header": text(header=()),
    "title and comments": "Test rig 7, run 2\n# sampled at 2 Hz\n\n" + CLEAN + "# end\n",
    "commented header": "# " + text(" "),
    "units row": CLEAN.replace("temp\n", "temp\ns,%,°C\n"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": WITH_UNITS.encode("utf-16"),
    "UTF-16 unmarked": WITH_UNITS.encode("utf-16-le"),
    "Windows": WITH_UNITS.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": text(";").replace(".", ","),
    "quoted decimal commas": text(
        number=lambda x: f'"{x}"'.replace(".", ","), time=lambda k: f'"{k / 2}"'.replace(".", ",")
    ),
    "trailing separators": text(end=","),
    "empty rows": CLEAN.replace("\n5.0,", "\n\n,,\n5.0,"),
    "long exponents": text(" ", (), lambda x: f"{x:.6e}".replace("e-0", "e-00").replace("e+0", "e+00")),
    "ISO dates": dated("%Y-%m-%d %H:%M:%S.%f"),
    "day-first dates": dated("%d/%m/%Y %H:%M:%S.%f"),
    "month-first dates": dated("%m/%d/%Y %H:%M:%S.%f"),
    "time of day": dated("%H:%M:%S.%f"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    columns = {} if form in ("no header", "long exponents") else {"inputs": "heat", "outputs": "Temp"}
    log = read(tmp_path, FORMS[form], **columns)
    assert_allclose(np.hstack([log.u, log.y]), DATA, rtol=1e-12)
    assert log.dt == 0.5


def test_empty_cells_and_jumps_in_time_become_gaps(tmp_path):
    log = read(tmp_path, CLEAN.replace(f",{DATA[7, 0]},", ",,").replace(f",{DATA[9, 1]}\n", ",NaN\n"))
    assert np.argwhere(np.isnan(np.hstack([log.u, log.y]))).tolist() == [[7, 0], [9, 1]]
    with pytest.warns(ca.AdaptOnWarning, match="jumps 1 times, first at line 32"):
        log = read(tmp_path, text(time=lambda k: str(k + 50 * (k >= 30))))
    assert log.dt == 1 and np.flatnonzero(np.isnan(log.y)).tolist() == [30]
    with pytest.warns(ca.AdaptOnWarning, match="jitter"):
        assert read(tmp_path, text(time=lambda k: str(k + 0.1 * (k % 2)))).dt == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace(f",{DATA[7, 0]},", ",off,"), {}, "line 9, column 'heat': 'off' is text"),
        (CLEAN.replace(f",{DATA[7, 0]},", ",1,2,"), {}, "line 9.*3 cells"),
        (text("\t", number=lambda x: "1,234", time=str), {}, "line 2.*decimal comma or a thousands"),
        (CLEAN.replace("\n0.0,", "\n#DIV/0!,"), {}, "line 2, column 'time'"),
        (CLEAN.replace("\n0.0,", "\nabout 0,"), {}, "line 2, column 'time'"),
        (text(time=lambda k: str(-k)), {}, "backwards"),
        (CLEAN, {"outputs": "tempp"}, "Did you mean 'temp'"),
        (CLEAN, {"outputs": 3}, "columns 0 to 2"),
        (CLEAN, {"outputs": 1}, "twice"),
        ("", {}, "empty"),
        ("a,b,c\n", {}, "no rows"),
        (bytes(range(256)), {}, "not text"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_logs_are_named(tmp_path, content, options, message):
    with pytest.raises(ca.InputError, match=message):
        read(tmp_path, content, **options)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(2**31)
    with pytest.raises(ca.InputError, match="limit"):
        ca.read_log(tmp_path / "huge.csv", inputs=0, outputs=1)
