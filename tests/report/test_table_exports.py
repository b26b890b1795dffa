import csv
import re
from dataclasses import replace

import pytest

from maxent_irl import InputError
from maxent_irl.report.tables import write_estimates
from tests.report.fits import fitted, grid


@pytest.fixture(scope="module")
def result():
    return fitted(grid())[0]


def renamed(result, name):
    return replace(result, parameters=result.parameters.rename(index={"length": name}))


def test_csv_keeps_every_digit_and_runs_no_formula(result, tmp_path):
    write_estimates(renamed(result, "=1+1"), tmp_path / "a.csv")
    first, second = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert first["name"] == "'=1+1"
    assert float(first["robust_std_err"]) == result.parameters.loc["length", "robust_std_err"]
    assert (second["status"], second["std_err"]) == ("fixed", "")


def test_latex_has_the_numbers_and_keeps_text_as_text(result, tmp_path):
    write_estimates(renamed(result, "[a]_b&50%$#^~<\\input{x}\n"), tmp_path / "a.tex")
    text = (tmp_path / "a.tex").read_text()
    name, *numbers = text.splitlines()[4].split(" & ")
    assert name == r"{[}a]\_b\&50\%\$\#\textasciicircum{}\textasciitilde{}\textless{}\textbackslash{}input\{x\} "
    expected = result.parameters.loc["length", ["estimate", "std_err", "robust_std_err", "robust_t"]].tolist()
    assert [float(cell.strip("$\\ ")) for cell in numbers] == pytest.approx(expected, rel=2e-3)
    assert r"u\_turn (fixed) & $-3.000$ &  &  &  \\" in text
    assert re.search(r"\\begin\{tabular\}\{lrrrr\}", text)


def test_latex_does_not_hide_a_failed_fit(result, tmp_path):
    write_estimates(replace(result, converged=False), tmp_path / "a.tex")
    assert "Not converged" in (tmp_path / "a.tex").read_text()


def test_other_formats_are_refused(result, tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.tex"):
        write_estimates(result, tmp_path / "a.docx")
