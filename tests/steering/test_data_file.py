"""Tables of measurements, as people and their programs write them."""

import numpy as np
import pytest
from support.workbooks import workbook

from hoqst_hpc.errors import HoqstWarning, InputError
from hoqst_hpc.steering.measurements import Headings
from hoqst_hpc.workflow.data_file import read_measurements

HEADINGS = Headings(["T", "tau_1"], ["Gamma", "P_1"])


def assert_is_the_table(path, sheet=None):
    data = read_measurements(path, HEADINGS, sheet)
    assert data.settings_in({"T": "mK"}) == {"T": [20, 12.5], "t": [300, 100]}
    rate = data.values["Gamma"]
    np.testing.assert_allclose(rate.numbers * data.factor(rate, "1/ns"), [2e-3, 5e-4])


@pytest.mark.parametrize(
    "text",
    [
        "T,t,Gamma\n20,300,0.002\n12.5,100,5e-4\n",
        "\ufeffrun 7\n\nGAMMA [1/µs];T (K);Time in us\r\n2;0,02;0,3\r\n0,5;0,0125;0,1\r\n;;\r\n",
        "# T (mK)  t (us)  Gamma (us^-1)\n20 0.3 2\n# again\n12.5 0.1 0.5\n",
        ",T_mK,t / µs,Gamma（per ms）\n0,20,0.3,2000\n1,12.5,0.1,500\n",
        "T\tt\tGamma\n-\ts\tμs⁻¹\n20\t3e-7\t2\n12.5\t1e-7\t0.5\n",
    ],
)
def test_every_form_gives_the_same_rows(tmp_path, text):
    (tmp_path / "data.txt").write_bytes(text.encode())
    assert_is_the_table(tmp_path / "data.txt")


def test_a_workbook_with_remarks(tmp_path):
    rows = [("T", "t (us)", "Gamma (1/us)", "why"), (20, 0.3, 2, "ok"), (12.5, 0.1, 0.5)]
    workbook(tmp_path / "data.xlsx", {"warm": rows, "cold": rows})
    with pytest.raises(InputError, match="Choose one with `sheet`"):
        read_measurements(tmp_path / "data.xlsx", HEADINGS, None)
    with pytest.warns(HoqstWarning, match="'why' has no numbers"):
        assert_is_the_table(tmp_path / "data.xlsx", "cold")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T (mHz),Gamma\n1,2\n", "cannot be in 'mHz'"),
        ("T,Gamma,Gamma (1/us)\n1,2,3\n", "head the same quantity"),
        ("T,Gamma_stderr\n1,2\n", "Add a column for Gamma"),
        ("T,P_1,P_1_stderr (%)\n1,0.5,3\n", "not a relative error"),
        ("T,P_1,Gamma,Gamma_stderr\n1,0.5,3,1\n", "Add P_1_stderr"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, message):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_measurements(tmp_path / "data.csv", HEADINGS, None).settings_in({})
