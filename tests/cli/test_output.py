import csv
import io
import json

import pytest

from edgenode.cli._output import print_rows


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1+1", "\t=1", "\r=1", "＝1+1"])
def test_a_formula_stays_text_in_csv(capsys, text):
    print_rows("csv", ["name", "n"], [[text, -2.5]])
    assert list(csv.reader(io.StringIO(capsys.readouterr().out, newline=""))) == [
        ["name", "n"],
        ["'" + text, "-2.5"],
    ]


@pytest.mark.parametrize("rows", [[], [["=Núñez", None], [["CT", "SR"], 2]]])
def test_json_is_a_list_of_objects_with_the_values_unchanged(capsys, rows):
    print_rows("json", ["a", "b"], iter(rows))
    assert json.loads(capsys.readouterr().out) == [{"a": a, "b": b} for a, b in rows]


def test_a_table_lines_up_and_cannot_steer_the_terminal(capsys):
    print_rows("table", ["name", "n"], [["山田", 5], ["a\x1b[2J\n", 120]])
    assert capsys.readouterr().out.splitlines() == ["name      n", "山田      5", "a [2J   120"]
