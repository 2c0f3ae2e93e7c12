import numpy as np
import pandas as pd
import pytest

from spatial_zoo import limits
from spatial_zoo.errors import DataError, DataWarning, LimitError
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")


@pytest.fixture
def dta(tmp_path):
    def write(columns, name="survey.dta", **options):
        pd.DataFrame(columns).to_stata(tmp_path / name, write_index=False, **options)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("version", "name"), [(114, "a.dta"), (117, "a.dta.gz"), (118, "a.dat"), (119, "a.DTA")]
)
def test_types(dta, version, name):
    columns = {
        "fips": ["01001", "01003", "01005"],
        "age": np.array([100, 90, 3], dtype=np.int8),
        "rent": [0.1, np.nan, 7.0],
        "town": ["Ayr", "", "NA"],
        "day": pd.to_datetime(["2019-12-31", None, "1955-06-01"]),
        "tenure": [2, 1, 2],
    }
    labels = {"tenure": {1: "rents", 2: "owns", 3: "other"}}
    path = dta(columns, name, version=version, value_labels=labels, convert_dates={"day": "td"})
    expected = pd.DataFrame(columns).assign(
        age=[100, 90, 3],
        town=["Ayr", None, "NA"],
        day=columns["day"].as_unit("s"),
        tenure=pd.Categorical(["owns", "rents", "owns"], ["rents", "owns"]),
    )
    pd.testing.assert_frame_equal(read_data(path, id="fips"), expected.set_index("fips"))


def test_extended_missing_values(dta):
    path = dta({"x": np.array([77, 78, 5], dtype=np.int8)}, version=114)
    # The bytes 102 and 127 are .a and .z.
    path.write_bytes(path.read_bytes().replace(bytes([77, 78, 5]), bytes([102, 127, 5])))
    np.testing.assert_array_equal(read_data(path)["x"], [np.nan, np.nan, 5])


def test_numbers_of_which_only_some_have_labels(dta):
    path = dta({"age": [31, 99, 58]}, value_labels={"age": {99: "refused"}})
    with pytest.warns(DataWarning, match="'age'.*99 = refused.*missing_codes"):
        assert read_data(path)["age"].tolist() == [31, 99, 58]
    for code in (99, "refused"):
        np.testing.assert_array_equal(
            read_data(path, missing_codes=[code])["age"], [31, np.nan, 58]
        )


def test_a_shared_label_merges_nothing(dta):
    labels = {"city": {1: "Salem", 2: "Salem"}, "coast": {0: "no", 1: "yes"}}
    path = dta({"city": [1, 2], "coast": [1, 0]}, value_labels=labels)
    with pytest.warns(DataWarning, match="'city' share a label"):
        assert read_data(path).to_dict("list") == {"city": [1, 2], "coast": ["yes", "no"]}


def test_old_files_state_no_encoding(dta):
    def saved_in(encoding, text):
        return dta({"town": [text.encode(encoding).decode("latin-1")]}, version=117)

    assert read_data(saved_in("utf-8", "Łódź"))["town"][0] == "Łódź"
    with pytest.warns(DataWarning, match="Windows-1252, which gives 'Cœur'"):
        assert read_data(saved_in("cp1252", "Cœur"))["town"][0] == "Cœur"
    with pytest.raises(DataError, match="encoding option"):
        read_data(saved_in("cp1251", "Казань"))
    assert read_data(saved_in("cp1251", "Казань"), encoding="cp1251")["town"][0] == "Казань"


def test_the_limit_on_places(dta, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PLACES", 2)
    with pytest.raises(LimitError, match="3 places"):
        read_data(dta({"x": [1, 2, 3]}))
