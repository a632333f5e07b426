import pytest

import obligor
from obligor.schemas.urls import as_path, concealed, revealed


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("ftp://ann:hush@a.invalid:21/runs", "ftp://ann@a.invalid:21/runs"),
        ("sftp://ann:hu@sh@b.invalid/runs", "sftp://ann@b.invalid/runs"),
        ("s3://KEY:hu/sh@risk/runs", "s3://KEY@risk/runs"),
        ("ftp://ann:/hush@k.invalid/runs", "ftp://ann@k.invalid/runs"),
        ("file://C:/ann@bank/runs", None),
        ("smb://ann:hush hush@c.invalid", "smb://ann@c.invalid"),
        ("https://hush@d.invalid/a.csv", "https://d.invalid/a.csv"),
        ("https://e.invalid/a.csv?v=1&X-Amz-Signature=hush", "https://e.invalid/a.csv?v=1"),
        ("simplecache::ftp://ann:hush@f.invalid/runs", "simplecache::ftp://ann@f.invalid/runs"),
        ("abfs://container@account.invalid/runs", None),
        ("http://g.invalid:80/ann@bank/a.csv", None),
        ("results/a:b@c?token=1", None),
    ],
)
def test_a_url_loses_its_secret_and_gets_it_back(url, shown):
    assert concealed(url) == (shown or url)
    assert revealed(shown or url) == url


def test_a_secret_goes_to_no_other_host_or_user():
    concealed("ftp://ann:hush@h.invalid/runs")
    for other in (
        "ftp://ann@h.invalid.other/runs",
        "ftp://bob@h.invalid/runs",
        "ftp://ann@h.invalid:22/runs",
    ):
        assert revealed(other) == other


def test_no_error_quotes_a_password():
    assert "hush" not in str(obligor.InputError("'ftp://ann:hush@i.invalid/x' and http://j.invalid?sig=hush"))


def test_a_misplaced_url_is_quoted_without_its_password(cli, tmp_path):
    url = f"ftp://ann:{'hush' * 20}@127.0.0.1:1/a"
    (tmp_path / "study.toml").write_text(f"name = 'a'\n[inputs]\nportfolio = ['{url}']\n[capital]\n")
    for arguments in (["study.toml"], [url], ["study.toml", url], ["study.toml", f"--as-of={url}"]):
        error = cli("run", *arguments, expect=2).err
        assert "ann@127" in error and "hush" not in error


def test_a_url_survives_being_a_path():
    assert (str(as_path("s3:/risk/a.csv").absolute()), as_path("s3://risk/a.csv").name) == (
        "s3://risk/a.csv",
        "a.csv",
    )
    assert not str(as_path("C:/risk/a.csv")).startswith("C://")
