import csv
import io

from cvx_adapton.report.style import literal, panels, rendered
from cvx_adapton.report.tables import csv_text, text_table


def test_cells_keep_every_digit_and_hold_no_formula():
    (row,) = csv.DictReader(io.StringIO(csv_text([{"name": '=SUM("a,b")', "value": -0.1 - 0.2, "absent": None}])))
    assert row == {"name": '\'=SUM("a,b")', "value": "-0.30000000000000004", "absent": ""}


def test_names_are_not_obeyed_by_terminals_or_typeset():
    assert "\x1b" not in text_table(["name"], [["\x1b[2Jx"]])
    figure, (axis,) = panels(1, 1)
    axis.plot([0, 1], label=literal(r"_$\broken{$"))
    assert len(axis.legend().get_texts()) == 1
    assert rendered(figure, "pdf").startswith(b"%PDF")
